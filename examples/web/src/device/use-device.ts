import type { BleError, CentralManagerProxy, PeripheralProxy } from 'blueproxy';
import { useEffect, useEffectEvent, useState } from 'react';
import type { SavedDevice } from '../settings/format.ts';
import { updateSourceSettings } from '../settings/store.ts';
import type { DeviceKind } from '../ui/error-messages.ts';

/** The error codes that only mean that the device is unreachable, and need no action from the user. */
const UNREACHABLE_ERROR_CODES = ['timeout', 'connect-failed', 'disconnected', 'aborted', 'closed'];
const RETRY_DELAY_MS = 1000;

/** One connection. Each is a new object, so `===` tests whether a value or an error belongs to the current one. */
export interface Link {
  /** How long the device was disconnected before this connection. */
  downtimeMs: number;
  isFirst: boolean;
}

export interface Device {
  deviceKind: DeviceKind;
  name: string;
  peripheral: PeripheralProxy;
  /** Undefined while disconnected. */
  link?: Link;
  isLinkLost?: boolean;
  /** The reason that connecting failed, if the user must act on it. */
  connectError?: BleError;
}

/** Keeps a device connected while mounted. Give the component the device's id as its `key`. */
export function useDevice(central: CentralManagerProxy, { id, name }: SavedDevice, deviceKind: DeviceKind): Device {
  const peripheral = central.peripheral(id);
  const [state, setState] = useState<Pick<Device, 'link' | 'isLinkLost' | 'connectError'>>({});
  const saveName = useEffectEvent(() => {
    if (peripheral.name && peripheral.name !== name)
      updateSourceSettings({ [deviceKind]: { id, name: peripheral.name } });
  });

  useEffect(() => {
    const controller = new AbortController();
    let retryTimer: ReturnType<typeof setTimeout> | undefined;
    // `Date.now` is used because it keeps advancing while a phone sleeps.
    let disconnectedAt = Date.now();
    let isFirst = true;

    const onConnect = (): void => {
      setState({ link: { downtimeMs: Date.now() - disconnectedAt, isFirst } });
      saveName();
    };
    const onDisconnect = (error?: BleError): void => {
      // Without an error, this event comes from the `disconnect()` in the cleanup of an earlier mount.
      if (!error) return;
      disconnectedAt = Date.now();
      isFirst = false;
      setState({ isLinkLost: true });
    };
    const onFailure = (error: BleError): void =>
      setState((previous) => ({
        ...previous,
        connectError: UNREACHABLE_ERROR_CODES.includes(error.code) ? undefined : error,
      }));
    // The library reconnects by itself once the first connection is made.
    const connect = (): void => {
      peripheral.connect({ keep: true, timeout: Infinity, signal: controller.signal }).catch((error: BleError) => {
        if (controller.signal.aborted) return;
        onFailure(error);
        retryTimer = setTimeout(connect, RETRY_DELAY_MS);
      });
    };

    peripheral.on('connect', onConnect).on('disconnect', onDisconnect).on('connectFailed', onFailure);
    connect();
    return () => {
      controller.abort();
      clearTimeout(retryTimer);
      peripheral.off('connect', onConnect).off('disconnect', onDisconnect).off('connectFailed', onFailure);
      void peripheral.disconnect();
    };
  }, [peripheral]);

  return { deviceKind, name: peripheral.name ?? name, peripheral, ...state };
}

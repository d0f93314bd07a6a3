import type { CentralManagerProxy, PeripheralProxy, ScanResult } from 'blueproxy';
import { useScan } from 'blueproxy/react';
import { type ReactNode, useEffect, useState } from 'react';
import type { SavedDevice } from '../settings/format.ts';
import { updateSourceSettings } from '../settings/store.ts';
import { ErrorMessage } from '../ui/controls.tsx';
import { Icon } from '../ui/icon.tsx';
import { useSustained } from '../ui/time.ts';
import { type DeviceKind, getErrorCode, describeError } from '../ui/error-messages.ts';
import type { Device } from './use-device.ts';

/** A device in range is expected to advertise at least once in this time. */
const ADVERTISEMENT_TIMEOUT_MS = 3000;

interface Props {
  central: CentralManagerProxy;
  services: readonly string[];
  /** The key of the setting that stores the chosen device. */
  deviceKind: DeviceKind;
}

const toSavedDevice = ({ id, name = 'Unknown' }: PeripheralProxy): SavedDevice => ({ id, name });

/** Opens the browser's chooser for a real device, which requires a user gesture. */
export function ChooserButton({ central, services, deviceKind, children }: Props & { children: string }): ReactNode {
  const [error, setError] = useState<unknown>();
  const openChooser = (): void => {
    setError(undefined);
    central
      .find({ services })
      .then((peripheral) => updateSourceSettings({ [deviceKind]: toSavedDevice(peripheral) }), setError);
  };
  // Closing the chooser rejects with `peripheral-not-found`, which is not shown as an error.
  const hasFailed = error !== undefined && getErrorCode(error) !== 'peripheral-not-found';
  return (
    <>
      <button className="primary" onClick={openChooser}>
        {children}
      </button>
      {hasFailed && <ErrorMessage>{describeError(error, deviceKind)}</ErrorMessage>}
    </>
  );
}

/** Most browsers revoke access to a device on reload, and grant it again only through the chooser. */
export function ChooseAgain({ device, ...picker }: Omit<Props, 'deviceKind'> & { device: Device }): ReactNode {
  if (device.connectError?.code !== 'peripheral-not-found') return null;
  return (
    <ChooserButton {...picker} deviceKind={device.deviceKind}>
      Choose again
    </ChooserButton>
  );
}

/** Marks a device that has stopped advertising, because a scan lists it for 30 s after its last advertisement. */
function StaleLabel({ result }: { result: ScanResult | undefined }): ReactNode {
  const [staleResult, setStaleResult] = useState<ScanResult>();
  useEffect(() => {
    const timer = setTimeout(setStaleResult, ADVERTISEMENT_TIMEOUT_MS, result);
    return () => clearTimeout(timer);
  }, [result]);
  return result && result === staleResult && <small>No longer detected</small>;
}

/** Lists the devices in range. The scan runs while this component is mounted. */
export function ScanList({ central, services, deviceKind, chosen }: Props & { chosen?: SavedDevice }): ReactNode {
  const { results, error } = useScan(central, { services });
  const found = results.map(({ peripheral }) => toSavedDevice(peripheral));
  // The chosen device is added explicitly, because it does not advertise while connected. Sorting keeps the order stable.
  const listed = [...(chosen ? [chosen] : []), ...found.filter(({ id }) => id !== chosen?.id)].sort((a, b) =>
    a.id.localeCompare(b.id),
  );
  const hasScanTimedOut = useSustained(listed.length === 0, ADVERTISEMENT_TIMEOUT_MS);

  if (error) return <ErrorMessage>{describeError(error, deviceKind)}</ErrorMessage>;
  if (listed.length === 0) {
    return (
      <p className="hint">Scanning…{hasScanTimedOut && ` No ${deviceKind} so far. Is it switched on and in range?`}</p>
    );
  }
  return (
    <ul className="devices">
      {listed.map((device) => (
        <li key={device.id}>
          <button aria-current={device === chosen} onClick={() => updateSourceSettings({ [deviceKind]: device })}>
            <span>
              <bdi>{device.name}</bdi> <small>{device.id}</small>
              {device !== chosen && (
                <StaleLabel result={results.find(({ peripheral }) => peripheral.id === device.id)} />
              )}
            </span>
            <Icon name={device === chosen ? 'tick' : 'next'} />
          </button>
        </li>
      ))}
    </ul>
  );
}

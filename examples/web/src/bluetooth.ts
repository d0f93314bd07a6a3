import { CentralManagerProxy } from 'blueproxy';
import { LedProxy, LockProxy, RgbLedProxy, TemperatureProxy } from 'blueproxy/devices';
import { WebBluetoothTransport } from 'blueproxy/webbluetooth';
import { useEffect, useState } from 'react';
import type { SourceSettings, Source } from './settings/format.ts';
import { Simulation } from './simulation/simulation.ts';

/** The central that the screens use. Only its transport differs between real and simulated devices. */
export interface BluetoothContext {
  central: CentralManagerProxy;
  simulation?: Simulation;
}

export interface ScreenProps {
  bluetooth: BluetoothContext;
  sourceSettings: SourceSettings;
  hidden: boolean;
}

const PROFILES = [LockProxy.profile, LedProxy.profile, TemperatureProxy.profile, RgbLedProxy.profile];

/** Creates a central for `source`, and closes it when the component unmounts. */
export function useBluetooth(source: Source): BluetoothContext | undefined {
  const [bluetooth, setBluetooth] = useState<BluetoothContext>();
  useEffect(() => {
    const simulation = source === 'simulated' ? new Simulation() : undefined;
    const transport = simulation?.transport ?? new WebBluetoothTransport({ profiles: PROFILES });
    const central = new CentralManagerProxy(transport, { reconnect: { maxDelay: 3000 } });
    // Exposed for fault injection from the console or a test.
    if (import.meta.env.DEV) Object.assign(globalThis, { simulation });
    // oxlint-disable-next-line react/set-state-in-effect -- a resource that must be closed cannot be created in a render
    setBluetooth({ central, simulation });
    return () => {
      void central.close();
      simulation?.stop();
    };
  }, [source]);
  return bluetooth;
}

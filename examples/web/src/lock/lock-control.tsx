import type { CentralManagerProxy } from 'blueproxy';
import { LockProxy } from 'blueproxy/devices';
import { type ReactNode, useMemo } from 'react';
import { Battery, Gauge } from '../device/gauges.tsx';
import { ChooseAgain } from '../device/picker.tsx';
import { Status } from '../device/status.tsx';
import { useDevice } from '../device/use-device.ts';
import { type Sensor, useReading } from '../device/use-reading.ts';
import type { SavedDevice, Secret } from '../settings/format.ts';
import { Icon } from '../ui/icon.tsx';
import { ArrivalNotice } from './arrival-notice.tsx';
import { OpeningMessage } from './opening-message.tsx';
import { focusSecretField } from './secret-form.tsx';
import { type SecretKind, getSecretKind } from './secrets.ts';
import { useOpening } from './use-opening.ts';

function createSensors(lock: LockProxy): Record<'thermometer' | 'gauge', Sensor<number>> {
  return {
    thermometer: { read: (options) => lock.readTemperature(options) },
    gauge: {
      read: async (options) => (await lock.readBattery(options)).percent,
      subscribe: (listener, options) => lock.battery.subscribe(listener, options),
    },
  };
}

interface Props {
  central: CentralManagerProxy;
  lock: SavedDevice;
  enteredSecret: Secret | undefined;
  /** The kind of secret that a simulated lock requires. A real lock would count a query for it as a wrong attempt. */
  requiredKind: SecretKind | undefined;
  autoUnlock: boolean;
}

export function LockControl({ central, lock, enteredSecret, requiredKind, autoUnlock }: Props): ReactNode {
  const device = useDevice(central, lock, 'lock');
  const { peripheral, link } = device;
  const secret =
    enteredSecret && (!requiredKind || requiredKind === getSecretKind(enteredSecret)) ? enteredSecret : undefined;
  const control = useOpening(device, secret);
  const step = control.opening?.step;

  // Readings are suspended while opening, so that Open does not queue behind a slow read.
  const { thermometer, gauge } = useMemo(() => createSensors(new LockProxy(peripheral)), [peripheral]);
  const temperature = useReading(step === 'opening' ? undefined : thermometer, link);
  const battery = useReading(step === 'opening' ? undefined : gauge, link);
  // Only a Bean has a thermometer, and only a Bean's battery percentage can be converted to a voltage.
  const toVolts = temperature.value === undefined ? undefined : LockProxy.beanVolts;

  const open = (): void => {
    void control.open();
    // On a phone the field is far below the visible area.
    if (!secret) focusSecretField();
  };

  return (
    <>
      <ArrivalNotice {...{ link, control }} shouldOpen={autoUnlock && !!secret} />
      <Status device={device} isBusy={step === 'opening' || temperature.isPending} offlineNote="Open is off" />
      <ChooseAgain {...{ central, device }} services={LockProxy.services} />
      <div className="open-control">
        <button className="open" data-step={step} disabled={!link} onClick={open}>
          <Icon name={step === 'open' ? 'unlocked' : 'lock'} />
          Open
        </button>
        <OpeningMessage {...{ control, link, secret, requiredKind }} />
      </div>
      <div className="gauges">
        <Gauge label="Temperature" sensorName="thermometer" device={device} reading={temperature}>
          {(celsius) => <b>{celsius.toFixed(1)} °C</b>}
        </Gauge>
        <Battery device={device} reading={battery} toVolts={toVolts} />
      </div>
    </>
  );
}

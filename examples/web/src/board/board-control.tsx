import type { CentralManagerProxy } from 'blueproxy';
import { LedProxy, TemperatureProxy } from 'blueproxy/devices';
import { type ReactNode, useMemo, useState } from 'react';
import { Gauge } from '../device/gauges.tsx';
import { ChooseAgain } from '../device/picker.tsx';
import { OperationError, Status } from '../device/status.tsx';
import { REQUIRE_CONNECTED, useCommand } from '../device/use-command.ts';
import { useDevice } from '../device/use-device.ts';
import { type Sensor, useReading } from '../device/use-reading.ts';
import type { SavedDevice } from '../settings/format.ts';
import { updateSourceSettings } from '../settings/store.ts';
import { Switch } from '../ui/controls.tsx';
import { useNow } from '../ui/time.ts';
import { MAX_SAMPLE_COUNT, Chart, MAX_SAMPLE_INTERVAL_MS, type Sample } from './chart.tsx';

interface Props {
  central: CentralManagerProxy;
  board: SavedDevice;
  notify: boolean;
}

export function BoardControl({ central, board, notify }: Props): ReactNode {
  const device = useDevice(central, board, 'board');
  const { peripheral, link } = device;
  const { led, thermometer, notifications } = useMemo(() => {
    const proxy = new TemperatureProxy(peripheral);
    const sensor: Sensor<number> = { subscribe: (listener, options) => proxy.subscribe(listener, options) };
    return { led: new LedProxy(peripheral), thermometer: proxy, notifications: sensor };
  }, [peripheral]);

  // The LED is read again after each write, because a write that failed may still have reached the device.
  const ledCommand = useCommand(link);
  const ledReading = useReading(ledCommand.isBusy ? undefined : led, link);
  const switchLed = (isOn: boolean): void =>
    ledCommand.track(
      led.set(isOn, REQUIRE_CONNECTED).then(() => ledReading.updateValue(() => isOn)),
      ledReading.invalidate,
    );

  const [samples, setSamples] = useState<Sample[]>([]);
  const readCommand = useCommand(link);
  const recordSample = (value: number): void => {
    const sample = { value, timestamp: Date.now() };
    setSamples((previous) => [...previous, sample].slice(-MAX_SAMPLE_COUNT));
    readCommand.clearError();
  };
  const notifiedReading = useReading(notify ? notifications : undefined, link, recordSample);
  const lastSample = samples.at(-1);
  const now = useNow(lastSample?.timestamp);
  const temperature = {
    ...notifiedReading,
    ...lastSample,
    isStale: lastSample !== undefined && (!link || now - lastSample.timestamp > MAX_SAMPLE_INTERVAL_MS),
    error: readCommand.error,
  };

  const isBusy = ledCommand.isBusy || readCommand.isBusy || ledReading.isPending;
  return (
    <>
      <Status {...{ device, isBusy }} offlineNote="Its buttons are off" />
      <ChooseAgain {...{ central, device }} services={LedProxy.services} />
      <div className="row">
        <h3 id="led">LED</h3>
        <div className="segments" role="group" aria-labelledby="led">
          {[true, false].map((isOn) => (
            <button
              key={String(isOn)}
              aria-pressed={!ledReading.isStale && ledReading.value === isOn}
              disabled={!link}
              onClick={() => switchLed(isOn)}
            >
              {isOn ? 'On' : 'Off'}
            </button>
          ))}
        </div>
      </div>
      <OperationError summary="The LED may not have switched" error={ledCommand.error} device={device} />
      <OperationError summary="The LED cannot be read" error={ledReading.error} device={device} />
      <div className="row ruled">
        <div aria-live={notify ? 'off' : 'polite'}>
          <Gauge label="Temperature" sensorName="thermometer" device={device} reading={temperature}>
            {(celsius) => <b>{celsius} °C</b>}
          </Gauge>
        </div>
        <button
          disabled={!link}
          onClick={() => readCommand.track(thermometer.read(REQUIRE_CONNECTED).then(recordSample))}
        >
          Read
        </button>
      </div>
      <Chart samples={samples} now={notify ? now : undefined} />
      <Switch label="Notify" checked={notify} onChange={(isOn) => updateSourceSettings({ notify: isOn })} />
      {notify && <OperationError summary="Notify does not work" error={notifiedReading.error} device={device} />}
    </>
  );
}

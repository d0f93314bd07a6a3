import type { CentralManagerProxy } from 'blueproxy';
import { type RgbColor, RgbLedProxy } from 'blueproxy/devices';
import { type ReactNode, useMemo, useState } from 'react';
import { Battery } from '../device/gauges.tsx';
import { ChooseAgain } from '../device/picker.tsx';
import { OperationError, Status } from '../device/status.tsx';
import { REQUIRE_CONNECTED, useCommand } from '../device/use-command.ts';
import { useDevice } from '../device/use-device.ts';
import { useReading } from '../device/use-reading.ts';
import type { SavedDevice } from '../settings/format.ts';
import { Slider } from '../ui/slider.tsx';
import { formatTime, useSustained } from '../ui/time.ts';

const CHANNELS = [
  ['red', 'Red', '#e5484d'],
  ['green', 'Green', '#2fa86b'],
  ['blue', 'Blue', '#3e7bfa'],
] as const;
/** The colour is read back after this time without a write. During a drag, a read would delay the next write. */
const READ_BACK_DELAY_MS = 300;

type Levels = Partial<RgbColor>;

export function LightControl({ central, light }: { central: CentralManagerProxy; light: SavedDevice }): ReactNode {
  const device = useDevice(central, light, 'light');
  const { peripheral, link } = device;
  const lamp = useMemo(() => new RgbLedProxy(peripheral), [peripheral]);
  const battery = useReading(lamp.battery, link);
  const colorCommand = useCommand(link);
  const colorReading = useReading<Levels>(
    useSustained(!colorCommand.isBusy, READ_BACK_DELAY_MS) ? lamp : undefined,
    link,
  );

  // While a write is pending, the sliders show the user's input. Otherwise they show the light's last known colour.
  const [pendingLevels, setPendingLevels] = useState<Levels>({});
  const color = { ...colorReading.value, ...(colorCommand.isBusy && pendingLevels) };
  // Only the changed level is sent, because the others may not be known yet.
  const writeLevels = (levels: Levels): void => {
    setPendingLevels((previous) => ({ ...(colorCommand.isBusy && previous), ...levels }));
    colorCommand.track(
      lamp
        .set(levels, REQUIRE_CONNECTED)
        .then(() => colorReading.updateValue((previous) => ({ ...previous, ...levels }))),
      colorReading.invalidate,
    );
  };

  const isKnown = CHANNELS.every(([channel]) => color[channel] !== undefined);
  const isOff = CHANNELS.every(([channel]) => color[channel] === 0);
  return (
    <>
      <Status
        device={device}
        isBusy={colorCommand.isBusy || colorReading.isPending}
        offlineNote="The sliders are off"
      />
      <ChooseAgain {...{ central, device }} services={RgbLedProxy.services} />
      {isKnown && !isOff ? (
        <div
          className="swatch"
          data-stale={colorReading.isStale}
          style={{ background: `rgb(${color.red} ${color.green} ${color.blue})` }}
        />
      ) : (
        <p className="swatch hint">
          {isOff ? `The light ${colorReading.isStale ? 'was' : 'is'} off.` : 'The colour is not known.'}
        </p>
      )}
      {CHANNELS.map(([channel, label, tint]) => (
        <Slider
          key={channel}
          label={label}
          color={tint}
          max={255}
          value={color[channel]}
          disabled={!link}
          onChange={(level) => writeLevels({ [channel]: level })}
        />
      ))}
      {colorReading.isStale && <p className="hint">Last read at {formatTime(colorReading.timestamp!)}</p>}
      {colorReading.isUnreported && (
        <p className="hint">This light does not tell its colour, so the sliders show what was sent.</p>
      )}
      <OperationError summary="The colour may not have changed" error={colorCommand.error} device={device} />
      <OperationError summary="The colour cannot be read" error={colorReading.error} device={device} />
      <div className="gauges">
        <Battery device={device} reading={battery} />
      </div>
    </>
  );
}

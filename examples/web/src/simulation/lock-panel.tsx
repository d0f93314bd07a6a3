import type { ReactNode } from 'react';
import { Slider } from '../ui/slider.tsx';
import { type Simulation, useSimulationUpdates } from './simulation.ts';
import { BatterySlider, RangeSwitch, SimulatorPanel } from './simulator-panel.tsx';

function Bolt({ isOpen }: { isOpen: boolean }): ReactNode {
  return (
    <>
      <rect x="30" y="10" width="176" height="160" rx="10" className="wood" />
      <rect x="220" y="10" width="70" height="160" rx="10" className="wood" />
      <rect x="220" y="54" width="44" height="72" rx="6" fill="#7c8798" />
      <rect x="220" y="72" width="34" height="36" rx="3" fill="#1c2330" />
      <rect
        x="160"
        y="76"
        width="90"
        height="28"
        rx="6"
        fill="#d5dbe5"
        stroke="#8b96a8"
        className="bolt"
        data-open={isOpen}
      />
      <rect x="80" y="36" width="120" height="108" rx="18" fill="#263042" />
      <circle cx="140" cy="90" r="36" fill="none" strokeWidth="4" stroke={isOpen ? '#3ddc97' : '#ff6369'} />
      <circle cx="140" cy="90" r="28" fill="#aeb8c8" />
      <rect x="116" y="83" width="48" height="14" rx="7" fill="#f3f5f9" className="knob" data-open={isOpen} />
    </>
  );
}

export function LockPanel({ simulation, id }: { simulation: Simulation; id: string | undefined }): ReactNode {
  useSimulationUpdates(simulation);
  const lock = simulation.findLock(id) ?? simulation.locks[0]!;
  const { server } = lock;
  const setTemperature = (temperature: number): void =>
    simulation.applyChange(() => Object.assign(server, { temperature }));
  // A lock that is out of range cannot be chosen from a scan, so its "In range" switch must be shown here.
  const otherLocksOutOfRange = simulation.locks.filter((candidate) => candidate !== lock && !candidate.air.inRange);
  return (
    <SimulatorPanel
      simulation={simulation}
      device={lock}
      description={server.isOpen ? 'The bolt is open' : 'The bolt is shut'}
      drawing={<Bolt isOpen={server.isOpen} />}
    >
      {otherLocksOutOfRange.map(({ name, air }) => (
        <RangeSwitch key={air.id} label={`${name}: In range`} {...{ simulation, air }} />
      ))}
      {lock.hasSensors && (
        <>
          <Slider
            label="Temperature"
            unit=" °C"
            min={-20}
            max={50}
            value={server.temperature}
            onChange={setTemperature}
          />
          <BatterySlider simulation={simulation} server={server} />
        </>
      )}
    </SimulatorPanel>
  );
}

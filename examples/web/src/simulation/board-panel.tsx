import type { ReactNode } from 'react';
import { Slider } from '../ui/slider.tsx';
import { type Simulation, useSimulationUpdates } from './simulation.ts';
import { SimulatorPanel } from './simulator-panel.tsx';

const PIN_X_POSITIONS = Array.from({ length: 15 }, (_, index) => 62 + index * 14.5);

function Board({ isLit }: { isLit: boolean }): ReactNode {
  return (
    <>
      <rect x="40" y="36" width="248" height="108" rx="10" fill="#0d6e78" />
      {PIN_X_POSITIONS.flatMap((x) =>
        [47, 133].map((y) => (
          <circle key={`${x} ${y}`} cx={x} cy={y} r="3.6" fill="#083f45" stroke="#e7c46a" strokeWidth="2.4" />
        )),
      )}
      <path d="M100 98h26l10-10h56M100 108h30l8 8h54M172 72h20" fill="none" stroke="#2a929c" strokeWidth="2" />
      <rect x="30" y="76" width="34" height="36" rx="4" fill="#c3cbd8" stroke="#8b96a8" />
      <rect x="140" y="64" width="34" height="34" rx="3" fill="#1c2330" />
      <rect x="82" y="96" width="20" height="16" rx="2" fill="#1c2330" />
      <rect x="192" y="61" width="62" height="58" rx="4" fill="#d5dbe5" />
      <path d="M260 66h18v12h-12v8h12v8h-12v8h12v12h-18" fill="none" stroke="#e7c46a" strokeWidth="2" />
      <circle cx="94" cy="72" r="20" fill="#ffb224" className="glow" opacity={isLit ? 1 : 0} />
      <rect x="85" y="66" width="18" height="12" rx="3" fill={isLit ? '#fff3c4' : '#6b6246'} />
    </>
  );
}

export function BoardPanel({ simulation }: { simulation: Simulation }): ReactNode {
  useSimulationUpdates(simulation);
  const { led } = simulation.board.server;
  const setTemperature = (roomTemperature: number): void =>
    simulation.applyChange(() => Object.assign(simulation, { roomTemperature }));
  return (
    <SimulatorPanel
      simulation={simulation}
      device={simulation.board}
      description={led ? 'The LED is on' : 'The LED is off'}
      drawing={<Board isLit={led} />}
    >
      <Slider label="Room" unit=" °C" min={-20} max={50} value={simulation.roomTemperature} onChange={setTemperature} />
    </SimulatorPanel>
  );
}

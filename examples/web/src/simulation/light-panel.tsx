import type { RgbColor } from 'blueproxy/devices';
import type { ReactNode } from 'react';
import { type Simulation, useSimulationUpdates } from './simulation.ts';
import { BatterySlider, SimulatorPanel } from './simulator-panel.tsx';

function Lamp({ red, green, blue }: RgbColor): ReactNode {
  const peak = Math.max(red, green, blue);
  // Brightness is drawn as opacity, so that a dim lamp looks pale instead of black.
  const hue = `rgb(${[red, green, blue].map((level) => (level * 255) / (peak || 1)).join(' ')})`;
  return (
    <>
      <circle cx="160" cy="80" r="60" fill={hue} opacity={(0.8 * peak) / 255} className="glow" />
      <circle cx="160" cy="80" r="48" className="glass" />
      <circle cx="160" cy="80" r="48" fill={hue} opacity={peak / 255} />
      <path
        d="M128 70a34 34 0 0 1 22-22"
        fill="none"
        stroke="#fff"
        strokeWidth="5"
        strokeLinecap="round"
        opacity="0.6"
      />
      <path d="M138 122h44l10 34h-64Z" fill="#4a566b" />
      <rect x="112" y="152" width="96" height="10" rx="5" className="wood" />
    </>
  );
}

export function LightPanel({ simulation }: { simulation: Simulation }): ReactNode {
  useSimulationUpdates(simulation);
  const { server } = simulation.light;
  const { red, green, blue } = server.color;
  return (
    <SimulatorPanel
      simulation={simulation}
      device={simulation.light}
      description={`The lamp shows red ${red}, green ${green}, blue ${blue}`}
      drawing={<Lamp {...server.color} />}
    >
      <BatterySlider simulation={simulation} server={server} />
    </SimulatorPanel>
  );
}

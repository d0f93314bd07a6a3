import type { MockPeripheral } from 'blueproxy/mocks';
import type { ReactNode } from 'react';
import { Card, Switch } from '../ui/controls.tsx';
import { Slider } from '../ui/slider.tsx';
import type { Simulated, Simulation } from './simulation.ts';

interface SimulatorPanelProps {
  simulation: Simulation;
  device: Simulated<unknown>;
  /** The drawing's accessible name. */
  description: string;
  /** SVG content for a 320 by 180 view box. */
  drawing: ReactNode;
  children: ReactNode;
}

/** A drawing of a simulated device, with controls for its range and sensor values. */
export function SimulatorPanel({
  simulation,
  device: { name, air },
  description,
  drawing,
  children,
}: SimulatorPanelProps): ReactNode {
  return (
    <div className="simulator-panel">
      <div className="drawing" data-out-of-range={!air.inRange}>
        <svg viewBox="0 0 320 180" role="img" aria-label={description}>
          {drawing}
        </svg>
      </div>
      <Card title={name} aside={<span className="tag">Simulated</span>}>
        <RangeSwitch label="In range" {...{ simulation, air }} />
        {children}
        <p className="hint">Simulated devices are reset at each reload and in each tab.</p>
      </Card>
    </div>
  );
}

export function RangeSwitch(props: { simulation: Simulation; air: MockPeripheral; label: string }): ReactNode {
  const { simulation, air, label } = props;
  const setInRange = (inRange: boolean): void => simulation.applyChange(() => Object.assign(air, { inRange }));
  return <Switch label={label} checked={air.inRange} onChange={setInRange} />;
}

export function BatterySlider({
  simulation,
  server,
}: {
  simulation: Simulation;
  server: { battery: number };
}): ReactNode {
  const setBattery = (percent: number): void =>
    simulation.applyChange(() => Object.assign(server, { battery: percent }));
  return <Slider label="Charge" unit="%" max={100} value={server.battery} onChange={setBattery} />;
}

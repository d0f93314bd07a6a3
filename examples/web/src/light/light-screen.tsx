import { RgbLedProxy } from 'blueproxy/devices';
import type { ReactNode } from 'react';
import { ChooserButton } from '../device/picker.tsx';
import type { ScreenProps } from '../bluetooth.ts';
import { updateSourceSettings } from '../settings/store.ts';
import { LightPanel } from '../simulation/light-panel.tsx';
import { Card, EmptyState } from '../ui/controls.tsx';
import { LightControl } from './light-control.tsx';

export function LightScreen({ bluetooth: { central, simulation }, sourceSettings, hidden }: ScreenProps): ReactNode {
  // The simulation has one light, so there is nothing to choose.
  const light = simulation ? { id: simulation.light.air.id, name: simulation.light.name } : sourceSettings.light;
  const disconnect = <button onClick={() => updateSourceSettings({ light: undefined })}>Disconnect</button>;
  return (
    <div className="screen" hidden={hidden}>
      <Card title="RGB light" aside={light && !simulation && disconnect}>
        {light ? (
          <LightControl key={light.id} {...{ central, light }} />
        ) : (
          <EmptyState icon="light">
            <p>Mix the colour of a Particle board's LED.</p>
            <ChooserButton central={central} services={RgbLedProxy.services} deviceKind="light">
              Choose a light
            </ChooserButton>
          </EmptyState>
        )}
      </Card>
      {simulation && <LightPanel simulation={simulation} />}
    </div>
  );
}

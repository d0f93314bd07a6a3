import { LedProxy } from 'blueproxy/devices';
import { type ReactNode, useState } from 'react';
import { ChooserButton, ScanList } from '../device/picker.tsx';
import type { BluetoothContext, ScreenProps } from '../bluetooth.ts';
import { updateSourceSettings } from '../settings/store.ts';
import { BoardPanel } from '../simulation/board-panel.tsx';
import { Card, EmptyState } from '../ui/controls.tsx';
import { BoardControl } from './board-control.tsx';

function BoardPicker({ bluetooth: { central, simulation } }: { bluetooth: BluetoothContext }): ReactNode {
  const [isScanning, setIsScanning] = useState(false);
  const picker = { central, services: LedProxy.services, deviceKind: 'board' } as const;
  if (!simulation) return <ChooserButton {...picker}>Start scan</ChooserButton>;
  return (
    <>
      <button className={isScanning ? '' : 'primary'} onClick={() => setIsScanning(!isScanning)}>
        {isScanning ? 'Stop scan' : 'Start scan'}
      </button>
      {isScanning && <ScanList {...picker} />}
    </>
  );
}

export function BoardScreen({ bluetooth, sourceSettings: { board, notify }, hidden }: ScreenProps): ReactNode {
  const disconnect = (
    <button onClick={() => updateSourceSettings({ board: undefined, notify: false })}>Disconnect</button>
  );
  return (
    <div className="screen" hidden={hidden}>
      <Card title="Sensor board" aside={board && disconnect}>
        {board ? (
          <BoardControl key={board.id} central={bluetooth.central} {...{ board, notify }} />
        ) : (
          <EmptyState icon="board">
            <p>Switch the LED of an Arduino Nano 33 BLE Sense, and watch its temperature.</p>
            <BoardPicker bluetooth={bluetooth} />
          </EmptyState>
        )}
      </Card>
      {bluetooth.simulation && <BoardPanel simulation={bluetooth.simulation} />}
    </div>
  );
}

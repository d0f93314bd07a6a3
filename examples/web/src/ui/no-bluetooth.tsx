import type { ReactNode } from 'react';
import { Card } from './controls.tsx';

export function NoBluetooth({ onSimulate }: { onSimulate(): void }): ReactNode {
  return (
    <Card title="This browser has no Web Bluetooth" kind="notice">
      {!isSecureContext && <p>Browsers offer it only to pages on HTTPS or localhost, and this page is on neither.</p>}
      <dl className="advice">
        <dt>Windows, macOS, ChromeOS</dt>
        <dd>Use Chrome or Edge.</dd>
        <dt>Android</dt>
        <dd>Use Chrome.</dd>
        <dt>Linux</dt>
        <dd>
          Start Chrome or Chromium with <code>--enable-features=WebBluetooth</code>
        </dd>
        <dt>iPhone, iPad</dt>
        <dd>Use a browser that brings its own Web Bluetooth, such as Bluefy.</dd>
      </dl>
      <button className="primary" onClick={onSimulate}>
        Try simulated devices
      </button>
    </Card>
  );
}

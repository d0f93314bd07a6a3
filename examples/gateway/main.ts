import type { Transport } from 'blueproxy';
import { BluezTransport } from 'blueproxy/bluez';
import { EspHomeTransport } from 'blueproxy/esphome';
import { NobleTransport } from 'blueproxy/noble';
import { createTransport } from 'blueproxy/node';
import { PoolTransport } from 'blueproxy/pool';
import { logAdapterStates } from './adapter-log.ts';
import { exitWithSettingError } from './environment.ts';
import { runGateway } from './gateway.ts';
import { settings } from './settings.ts';

const MAX_ADAPTER_POLL_INTERVAL_MS = 5000;

const { transport: transportName, takeOver, allowUnconfirmedWrites } = settings;

function createLocalTransport(): Transport {
  if (!transportName) return createTransport({ allowUnconfirmedWrites });
  return transportName === 'bluez' ? new BluezTransport() : new NobleTransport({ allowUnconfirmedWrites });
}

const proxies: Record<string, EspHomeTransport> = {};
try {
  for (const { name, options } of settings.proxies) proxies[name] = new EspHomeTransport({ ...options, takeOver });
} catch {
  exitWithSettingError('PROXIES', 'valid hosts, with ports from 1 to 65535');
}

if (settings.proxies.length === 0) {
  await runGateway(createLocalTransport());
} else {
  const pool = new PoolTransport({ ...(transportName && { [transportName]: createLocalTransport() }), ...proxies });
  setInterval(
    () => logAdapterStates(pool, proxies),
    Math.min(settings.pollIntervalMs, MAX_ADAPTER_POLL_INTERVAL_MS),
  ).unref();
  await runGateway(pool);
}

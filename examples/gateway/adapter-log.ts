import type { EspHomeTransport } from 'blueproxy/esphome';
import type { PoolTransport } from 'blueproxy/pool';
import { getLoggedState, logStateChange } from './log.ts';

/** The library's hints for these reasons name its options, and these name the gateway's settings. */
const HINTS_BY_REASON: Record<string, string> = {
  'key-required':
    "An encryption key is needed. Put `api: encryption: key` from the proxy's YAML in PROXIES or PROXY_KEY",
  'proxy-in-use':
    'Another client, such as Home Assistant, uses this proxy. Disable it there, or set TAKE_OVER=true, which stops Bluetooth for that client',
};

/** Logs each adapter whose state has changed. A pool continues without a failed adapter, and reports no error for it. */
export function logAdapterStates(pool: PoolTransport, proxies: Record<string, EspHomeTransport> = {}): void {
  for (const { name, state, remedy: hint } of pool.radios) {
    const subject = `The adapter ${name}`;
    const cause = HINTS_BY_REASON[proxies[name]?.reason ?? ''] ?? hint;
    if (state === 'poweredOn') {
      logStateChange(subject, 'on', cause);
    } else if (state !== 'unknown' || cause) {
      logStateChange(subject, 'unavailable', cause || `its state is ${state}`);
    } else if (getLoggedState(subject) !== 'unavailable') {
      // The adapter has neither started nor failed yet. Logging it as unavailable would suppress the line with the cause
      // if it then fails. An adapter that is retrying after a failure stays logged as unavailable.
      logStateChange(subject, 'starting');
    }
  }
}

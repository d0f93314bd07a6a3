// The library's hints name its options and methods. These replace them, and name the CLI's flags and commands.
import type { BleError } from 'blueproxy';

const HINTS_BY_REASON: Record<string, string> = {
  'key-required':
    "An encryption key is needed. Put `api: encryption: key` from the proxy's YAML in BLUEPROXY_PROXY_KEY, or after the host in the list of proxies",
  'proxy-in-use':
    'Another client, such as Home Assistant, uses this proxy, which serves one client at a time. Disable it there, or use --take-over, which stops Bluetooth for that client',
  'no-pairing-api': 'Name a protected characteristic with --by-reading',
  'no-prompt': 'Run `blueproxy pair` first',
  'stale-bond': 'Run `blueproxy unpair`, then `blueproxy pair`',
  'unconfirmed-write': 'To send it regardless, use --allow-unconfirmed-writes',
};

/** Returns the CLI's hint for the `reason` of an error or a proxy, or undefined if the library's hint applies. */
export function getHint(reason: string | undefined): string | undefined {
  return reason === undefined ? undefined : HINTS_BY_REASON[reason];
}

/** Returns the message of `error`, with its hint replaced by `hint`. A `BleError`'s message ends with its hint. */
export function replaceHint(error: BleError, hint: string): string {
  const summary = error.message.slice(0, error.message.length - (error.hint?.length ?? 0));
  return `${summary.replace(/[.\s]*$/, '')}. ${hint}`;
}

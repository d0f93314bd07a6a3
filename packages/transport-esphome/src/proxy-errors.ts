// The problems of a proxy as a whole, each with a hint for the user. link-errors.ts has those of a single link.
import { type AdapterState, BleError } from 'blueproxy';
import type { ProxyConfig } from './options.ts';

export type ProxyErrorReason = 'key-required' | 'proxy-in-use';

/** Why a proxy cannot be used. The transport reports `state` as its adapter state, and `message` as the hint. */
export class ProxyError extends Error {
  readonly state: Exclude<AdapterState, 'poweredOn'>;
  /** True if a restarting proxy has the same symptom. Such an error is reported only if it occurs twice in a row. */
  readonly needsConfirmation: boolean;
  readonly reason?: ProxyErrorReason;

  constructor(
    state: Exclude<AdapterState, 'poweredOn'>,
    message: string,
    details: { needsConfirmation?: boolean; reason?: ProxyErrorReason } = {},
  ) {
    super(message);
    this.state = state;
    this.needsConfirmation = details.needsConfirmation ?? false;
    this.reason = details.reason;
  }
}

const SINGLE_CLIENT_HINT =
  'A proxy serves one client at a time: disable it in Home Assistant, or use a separate proxy for this program';

/** Factories, by cause. */
export const proxyErrors = {
  unreachable: ({ label }: ProxyConfig, reason: string) =>
    new ProxyError('unknown', `Cannot reach ${label} (${reason}). Check its power, its network and the host`),
  connectionEnded: ({ label }: ProxyConfig, reason: string) =>
    new ProxyError('unknown', `The connection to ${label} ended: ${reason}`),
  wrongKey: ({ label }: ProxyConfig) =>
    new ProxyError(
      'unauthorized',
      `The encryption key is wrong for ${label}. Copy \`api: encryption: key\` from the proxy's YAML`,
    ),
  keyRequired: ({ label }: ProxyConfig) =>
    new ProxyError(
      'unauthorized',
      `An encryption key is needed for ${label}. Pass \`api: encryption: key\` from the proxy's YAML as encryptionKey`,
      { reason: 'key-required' },
    ),
  encryptionDisabled: ({ label }: ProxyConfig, { needsConfirmation }: { needsConfirmation: boolean }) =>
    new ProxyError(
      'unauthorized',
      `An encryption key was given, but ${label} does not encrypt. Set \`api: encryption: key\` in the proxy's YAML, or omit the key`,
      { needsConfirmation },
    ),
  passwordRequired: ({ label }: ProxyConfig) =>
    new ProxyError(
      'unauthorized',
      `A password is required by ${label}, and passwords are not supported. Replace \`api: password\` in the proxy's YAML with \`api: encryption: key\``,
    ),
  inUseByOtherClient: ({ label }: ProxyConfig) =>
    new ProxyError(
      'unauthorized',
      `Another client, such as Home Assistant, is using ${label}. ${SINGLE_CLIENT_HINT}. It is claimed when its slots have been free for 150 s, or at once with the option takeOver`,
      { reason: 'proxy-in-use' },
    ),
  ownedByOtherClient: ({ label }: ProxyConfig) =>
    new ProxyError(
      'unauthorized',
      `Another client, such as Home Assistant, owns ${label}. ${SINGLE_CLIENT_HINT}. A client that has crashed remains the owner for up to 150 s`,
    ),
  takenOver: ({ label }: ProxyConfig) =>
    new ProxyError(
      'unauthorized',
      `Another client, such as Home Assistant, has taken over ${label}. ${SINGLE_CLIENT_HINT}. Then restart the proxy or this program`,
    ),
  bluetoothMissing: ({ label }: ProxyConfig) =>
    new ProxyError(
      'unsupported',
      `The firmware of ${label} has no Bluetooth support, or is too old. Add \`bluetooth_proxy:\` to the proxy's YAML, and install a current ESPHome`,
    ),
};

export const createScanOnlyError = ({ label }: ProxyConfig): BleError =>
  new BleError('unsupported', `Connections are disabled on ${label}, which only scans`, {
    hint: "Set `active: true` under `bluetooth_proxy:` in the proxy's YAML",
  });

export const createScannerError = ({ label }: ProxyConfig): BleError =>
  new BleError('scan-failed', `The scanner of ${label} has failed`, { hint: 'Restart the proxy' });

/** @param isCertain - False if the firmware does not report its scan mode. */
export const getPassiveScanHint = ({ label }: ProxyConfig, isCertain: boolean): string =>
  `Names and services in scan responses need an active scan, but ${label} ${isCertain ? 'is' : 'may be'} scanning passively, and its API cannot change that. Set \`active: true\` under \`scan_parameters:\` in the proxy's YAML`;

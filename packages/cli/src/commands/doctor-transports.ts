import { readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import type { CentralManagerProxy } from 'blueproxy';
import { BluezTransport } from 'blueproxy/bluez';
import { CliError, type CliErrorCode, EXIT_CODE, toCliError } from '../cli-error.ts';
import { getHint } from '../error-hints.ts';
import { formatDuration } from '../input/numbers.ts';
import type { Session } from '../session.ts';
import { formatCount } from '../terminal/layout.ts';
import { OpenedTransport } from '../transports/opened-transport.ts';
import { type EspHomeProxy, selectProxies } from '../transports/proxies.ts';
import { createLocalTransport } from '../transports/select-transport.ts';

export interface CheckResult {
  status: 'ok' | 'warning' | 'failed' | 'skipped';
  message: string;
  code?: CliErrorCode;
}

/** Keyed by the name of the check, in the order of the output. */
type CheckResults = Record<string, CheckResult>;

const NOBLE_PACKAGES = ['@stoprocent/noble', '@abandonware/noble'];
const SCAN_DURATION_MS = 3000;
const SIMULATED_SCAN_DURATION_MS = 200;
const PROXY_RETRY_TIMEOUT_MS = 3000;
const SKIPPED: CheckResult = { status: 'skipped', message: 'not checked' };
const SKIPPED_ADAPTER_CHECKS = { adapter: SKIPPED, permissions: SKIPPED, scan: SKIPPED };

export const createOkResult = (message: string): CheckResult => ({ status: 'ok', message });
export const createFailedResult = ({ code, message }: CliError): CheckResult => ({ status: 'failed', message, code });

/** Returns `name version` for each installed noble package. */
function listInstalledNobles(): string[] {
  return NOBLE_PACKAGES.flatMap((name) => {
    try {
      const manifest = readFileSync(createRequire(import.meta.url).resolve(`${name}/package.json`), 'utf8');
      return `${name} ${(JSON.parse(manifest) as { version: string }).version}`;
    } catch {
      return [];
    }
  });
}

async function checkScan(central: CentralManagerProxy, session: Session): Promise<CheckResult> {
  const duration = Math.min(
    session.options.simulate ? SIMULATED_SCAN_DURATION_MS : SCAN_DURATION_MS,
    session.timeoutMs,
  );
  session.output.showStatus('Scanning…');
  let deviceCount = 0;
  for await (const _ of await central.scan({}, { duration })) deviceCount++;
  // Ctrl-C ends a scan without an error, and an interrupted check must not be reported as passed.
  session.signal.throwIfAborted();
  if (deviceCount > 0)
    return createOkResult(`found ${formatCount(deviceCount, 'device')} in ${formatDuration(duration)}`);
  const hint = 'Bring a device into range and wake it. A device that is connected elsewhere does not advertise';
  return { status: 'warning', message: `found no device in ${formatDuration(duration)}. ${hint}` };
}

/** One scan checks noble, the adapter, the permissions and scanning. Its error identifies the check that failed. */
async function checkNoble(session: Session): Promise<CheckResults> {
  const { isMocked } = session;
  const mockFlag = session.options.simulate ? '--simulate' : '--replay';
  const nobleMessage = isMocked ? `not needed with ${mockFlag}` : listInstalledNobles().join(', ');
  if (nobleMessage === '') {
    const message = `not installed. Run \`npm install ${NOBLE_PACKAGES[0]}\` where blueproxy is installed, with -g if that is global`;
    return { noble: createFailedResult(new CliError('adapter-unavailable', message)), ...SKIPPED_ADAPTER_CHECKS };
  }
  const noble = createOkResult(nobleMessage);
  const passedChecks = {
    noble,
    adapter: createOkResult(isMocked ? 'simulated' : 'on'),
    permissions: createOkResult('may use Bluetooth'),
  };
  const central = isMocked
    ? await session.getCentral()
    : session.createCentral(createLocalTransport({ transport: 'noble' }));
  try {
    return { ...passedChecks, scan: await checkScan(central, session) };
  } catch (error) {
    session.signal.throwIfAborted();
    const cliError = toCliError(error);
    const failedResult = createFailedResult(cliError);
    if (cliError.code === 'permission-denied') return { noble, ...SKIPPED_ADAPTER_CHECKS, permissions: failedResult };
    const isScanError = cliError.code === 'scan-failed' || cliError.exitCode !== EXIT_CODE.bluetoothUnavailable;
    if (isScanError) return { ...passedChecks, scan: failedResult };
    if (cliError.details.reason === 'binding-not-loaded') return { noble: failedResult, ...SKIPPED_ADAPTER_CHECKS };
    return { noble, ...SKIPPED_ADAPTER_CHECKS, adapter: failedResult };
  }
}

async function checkBluez(session: Session, transport: BluezTransport): Promise<CheckResult> {
  try {
    return await checkScan(session.createCentral(transport), session);
  } catch (error) {
    session.signal.throwIfAborted();
    return createFailedResult(toCliError(error));
  }
}

async function checkLocalTransports(session: Session): Promise<CheckResults> {
  const { transport } = session.options;
  if (transport === 'noble' || (!transport && process.platform !== 'linux')) return checkNoble(session);
  const bluezTransport = new BluezTransport();
  const bluez = await checkBluez(session, bluezTransport);
  // `createTransport` has the same condition. noble is then never opened, because it would disturb bluetoothd's links.
  const isBluezUsed = transport === 'bluez' || bluezTransport.isDaemonRunning;
  if (isBluezUsed) return { noble: SKIPPED, ...SKIPPED_ADAPTER_CHECKS, bluez };
  return { ...(await checkNoble(session)), bluez: { ...bluez, status: 'warning' } };
}

async function checkProxy(session: Session, { transport }: EspHomeProxy): Promise<CheckResult> {
  const opened = await OpenedTransport.open(transport, session.timeoutMs, session.log);
  const central = session.createCentral(opened.transferOwnership());
  // One failed attempt is inconclusive: the proxy may be restarting, or may have closed the socket before its error was read.
  if (opened.state === 'unknown' && transport.remedy) {
    await central.waitUntilReady({ timeout: Math.min(PROXY_RETRY_TIMEOUT_MS, session.timeoutMs) }).catch(() => {});
    session.signal.throwIfAborted();
  }
  if (!opened.isUsable) {
    const message =
      getHint(transport.reason) ?? transport.remedy ?? `no response in ${formatDuration(session.timeoutMs)}`;
    return createFailedResult(new CliError(opened.error?.code ?? 'adapter-unavailable', message));
  }
  try {
    const scanResult = await checkScan(central, session);
    const { info, slots, remedy: hint } = transport;
    if (hint) return { status: 'warning', message: hint };
    const slotSummary = `${slots?.free} of ${formatCount(slots?.limit ?? 0, 'slot')} free`;
    return { ...scanResult, message: `${info?.name}, ESPHome ${info?.version}, ${slotSummary}; ${scanResult.message}` };
  } catch (error) {
    session.signal.throwIfAborted();
    return createFailedResult(toCliError(error));
  }
}

/** Checks the transports that the other commands would select from, given the same options. */
export async function checkTransports(session: Session): Promise<CheckResults> {
  if (session.isMocked) return checkNoble(session);
  const proxies = await selectProxies(session.options);
  const usesLocalAdapter = proxies.length === 0 || session.options.transport !== undefined;
  const localResults = usesLocalAdapter ? await checkLocalTransports(session) : {};
  const proxyChecks = proxies.map(async (proxy) => [`proxy ${proxy.name}`, await checkProxy(session, proxy)] as const);
  return { ...localResults, ...Object.fromEntries(await Promise.all(proxyChecks)) };
}

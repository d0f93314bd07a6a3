import { CliError, toCliError } from '../cli-error.ts';
import { formatDevice } from '../device.ts';
import { Settings } from '../lock/settings.ts';
import type { Session } from '../session.ts';
import { escapeText } from '../terminal/escape.ts';
import { wrapWithPrefix } from '../terminal/layout.ts';
import type { Screen } from '../terminal/screen.ts';
import { type CheckResult, checkTransports, createFailedResult, createOkResult } from './doctor-transports.ts';

const MIN_NODE_VERSION = 26;

function checkNode(): CheckResult {
  const message = `${process.versions.node} on ${process.platform} ${process.arch}`;
  if (parseInt(process.versions.node) >= MIN_NODE_VERSION) return createOkResult(message);
  return createFailedResult(new CliError('unsupported', `${message}. Install Node ${MIN_NODE_VERSION} or later`));
}

function checkSettings(session: Session): CheckResult {
  const settings = new Settings(session.options.simulate);
  try {
    const lock = settings.loadLock();
    return createOkResult(`${settings.path}: ${lock ? `the lock is ${formatDevice(lock)}` : 'no lock is saved'}`);
  } catch (error) {
    return createFailedResult(toCliError(error));
  }
}

function renderCheck(name: string, { status, message }: CheckResult, { colors, columns }: Screen): string[] {
  const styleStatus = { ok: colors.green, warning: colors.yellow, failed: colors.red, skipped: colors.dim }[status];
  // A shell command at the end of a hint is printed on a separate, unwrapped line, so that it can be copied.
  const [, text = message, shellCommand] = /^(.*:) ((?:sudo|npm) .*)$/s.exec(message) ?? [];
  const lines = wrapWithPrefix(`${styleStatus(status.padEnd(7))}  ${name}  `, escapeText(text), columns - 1);
  return shellCommand ? [...lines, `${' '.repeat(11)}${colors.bold(escapeText(shellCommand))}`] : lines;
}

export async function runDoctor(session: Session): Promise<void> {
  const { output } = session;
  const results = { node: checkNode(), ...(await checkTransports(session)), settings: checkSettings(session) };
  const checks = Object.entries(results).map(([name, result]) => ({ name, ...result }));
  const failedCheck = checks.find(({ status }) => status === 'failed');
  const nameWidth = Math.max('permissions'.length, ...checks.map(({ name }) => name.length));
  output.printResult(
    { ok: !failedCheck, checks: checks.map(({ name, status, message }) => ({ name, status, message })) },
    checks.flatMap((check) => renderCheck(check.name.padEnd(nameWidth), check, output.stdout)),
  );
  if (failedCheck) throw new CliError(failedCheck.code!, `The ${failedCheck.name} check failed`);
}

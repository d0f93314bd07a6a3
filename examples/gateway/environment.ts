import { readFileSync, statSync } from 'node:fs';
import { legacyHookDecode } from '@exodus/bytes/encoding-lite.js';
import { findNearestName } from 'blueproxy/transport';

const SETTING_NAMES = [
  'GATEWAY_NAME',
  'SENSORS',
  'BROADCASTERS',
  'MQTT_URL',
  'MQTT_USERNAME',
  'MQTT_PASSWORD',
  'TRANSPORT',
  'TAKE_OVER',
  'ALLOW_UNCONFIRMED_WRITES',
  'PROXIES',
  'PROXY_KEY',
  'POLL_SECONDS',
  'TIMEOUT_SECONDS',
  'SILENCE_SECONDS',
  'MAX_LINKS',
] as const;

export type SettingName = (typeof SETTING_NAMES)[number];

const EXIT_CODE_INVALID_SETTING = 2;
const MAX_FILE_BYTES = 65_536;
/** A value is either quoted, or extends to the end of the line or to a # that follows whitespace. */
const SETTING_PATTERN = /^(?:export\s+)?(\w+)\s*=(?:\s*"([^"]*)"\s*|\s*'([^']*)'\s*|(?!\s*["'])(.*?))(?:\s#.*)?$/;

/** Prints what the setting `name` must be, and exits. It never prints the value, which may contain a password. */
export function exitWithSettingError(name: SettingName | 'SETTINGS_FILE', expected: string): never {
  console.error(`Set ${name} to ${expected}.`);
  process.exit(EXIT_CODE_INVALID_SETTING);
}

/** Decodes UTF-8, or UTF-16 with a byte order mark. An invalid byte becomes U+FFFD. */
function readTextFile(path: string): string {
  try {
    if (statSync(path).size > MAX_FILE_BYTES) throw new Error(`The file exceeds ${MAX_FILE_BYTES} bytes`);
    return legacyHookDecode(readFileSync(path));
  } catch {
    return exitWithSettingError('SETTINGS_FILE', 'a readable text file of NAME=value lines, of at most 64 KiB');
  }
}

function warnUnknownSetting(name: string, lineNumber: number): void {
  // A key on a line of its own also parses as a name, because base64 ends with =.
  const label = /^[a-z_]{1,30}$/i.test(name) ? `setting ${name}` : 'setting';
  const nearestName = findNearestName(name, SETTING_NAMES);
  console.warn(`The unknown ${label} on line ${lineNumber} of SETTINGS_FILE is ignored. Did you mean ${nearestName}?`);
}

/** `util.parseEnv` is not used, because it loses the setting after a line of spaces and truncates a password at a #. */
function parseSettingsFile(path: string): Partial<Record<SettingName, string>> {
  const values: Partial<Record<SettingName, string>> = {};
  const lines = readTextFile(path).split(/\r\n?|\n/);
  for (const [index, line] of lines.entries()) {
    const isBlankOrComment = /^\s*(#|$)/.test(line);
    if (isBlankOrComment) continue;
    const match = SETTING_PATTERN.exec(line.trim());
    if (!match) exitWithSettingError('SETTINGS_FILE', `a file of NAME=value lines, which line ${index + 1} is not`);
    const [, nameText, doubleQuoted, singleQuoted, unquoted] = match;
    const name = SETTING_NAMES.find((candidate) => candidate === nameText);
    if (!name) {
      warnUnknownSetting(nameText!, index + 1);
      continue;
    }
    const value = doubleQuoted ?? singleQuoted ?? unquoted!.trim();
    values[name] ??= value;
    if (values[name] !== value) {
      exitWithSettingError(
        name,
        `one value: line ${index + 1} of SETTINGS_FILE sets it a second time, which is ambiguous`,
      );
    }
  }
  return values;
}

// The --env-file options of Node and Docker prepend a file's byte order mark, and a comment that follows it, to the name
// of the first variable. Both end in whitespace, so only the last word of each name is kept.
const processVariables = Object.fromEntries(
  Object.entries(process.env).map(([name, value]) => [name.split(/\s/).at(-1)!, value]),
);

/** The variables of SETTINGS_FILE, overridden by those of the process. */
export const environment: Partial<Record<SettingName, string>> = {
  ...(processVariables.SETTINGS_FILE && parseSettingsFile(processVariables.SETTINGS_FILE.trim())),
  ...processVariables,
};

import type { Gatt } from 'blueproxy';
import { standard } from 'blueproxy/devices';
import { getLoggedState, logStateChange } from './log.ts';

const CHARACTERISTIC_NAMES = ['temperature', 'humidity', 'pressure', 'batteryLevel'] as const;
/** After one of these errors, the remaining characteristics are skipped. */
const FATAL_ERROR_CODES = ['timeout', 'disconnected', 'aborted', 'closed'];

/**
 * Reads each characteristic that the sensor has, within `timeoutMs` in total. One failure does not discard the others.
 * @param values - Receives the results by name, so that the caller keeps a partial result if the link is lost.
 * @throws If no value could be read.
 */
export async function readMeasurements(
  id: string,
  sensor: Gatt,
  values: Record<string, unknown>,
  timeoutMs: number,
): Promise<void> {
  const deadline = performance.now() + timeoutMs;
  const getRemainingMs = (): number => Math.max(Math.ceil(deadline - performance.now()), 0);
  const errorsByName = new Map<string, Error>();
  for (const name of CHARACTERISTIC_NAMES) {
    try {
      if (await sensor.has(standard[name], { timeout: getRemainingMs() })) {
        values[name] = await sensor.characteristic(standard[name]).read({ timeout: getRemainingMs() });
      }
    } catch (error) {
      errorsByName.set(name, error as Error);
      if (FATAL_ERROR_CODES.includes((error as { code: string }).code)) break;
    }
  }

  if (Object.keys(values).length === 0) {
    const [firstError] = errorsByName.values();
    throw firstError ?? new Error(`The sensor has none of the characteristics ${CHARACTERISTIC_NAMES.join(', ')}`);
  }
  for (const name of CHARACTERISTIC_NAMES) {
    const subject = `The ${name} of ${id}`;
    const error = errorsByName.get(name);
    if (error) logStateChange(subject, 'unreadable', error.message);
    else if (name in values && getLoggedState(subject)) logStateChange(subject, 'readable');
  }
}

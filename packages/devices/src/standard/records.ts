import { type BleError, type CallOptions, type Gatt, type Task, defineCharacteristic } from 'blueproxy';
import { checkRange, createInvalidArgumentError } from '../arguments.ts';
import { shareTimeout } from '../call-helpers.ts';
import {
  type NotifyingCharacteristic,
  type HasSequenceNumber,
  type ReportJob,
  runReport,
  encodeReportRequest,
} from './record-report.ts';

/** Options of `readRecords`. Without `timeout`, the call continues for as long as records arrive. */
export interface ReadRecordsOptions extends CallOptions {
  /** The inactivity timeout: the maximum time without a record or response, in milliseconds. Default: 20,000. */
  silenceTimeout?: number;
}

/**
 * Reads the stored records of a glucose meter or a similar device, and joins each one with its context.
 * @param gatt - A peripheral, or the `gatt` of a task.
 * @param records - The `measurement` and `context` characteristics, and optionally `fromSequence`, the lowest sequence
 * number to read (0 to 65,535).
 * @param options - Timeouts and cancellation. A timeout or abort also aborts the report on the device.
 * @returns The records in the order received. `context` is null for a record that has none.
 * @throws BleError with the same codes as the overload without `context`.
 */
export function readRecords<M extends HasSequenceNumber, C extends HasSequenceNumber>(
  gatt: Gatt,
  records: { measurement: NotifyingCharacteristic<M>; context: NotifyingCharacteristic<C>; fromSequence?: number },
  options?: ReadRecordsOptions,
): Promise<(M & { context: C | null })[]>;
/**
 * Reads the stored records of a glucose meter or a similar device, through the Record Access Control Point (2a52) in
 * the service of `records.measurement`.
 *
 * ```ts
 * import type { Gatt } from 'blueproxy';
 * import { readRecords, standard } from 'blueproxy/devices';
 *
 * declare const meter: Gatt;
 * const records = await readRecords(meter, { measurement: standard.glucoseMeasurement, fromSequence: 42 });
 * ```
 *
 * @param gatt - A peripheral, or the `gatt` of a task.
 * @param records - The `measurement` characteristic, and optionally `fromSequence`, the lowest sequence number to read
 * (0 to 65,535). By default, all records are read.
 * @param options - Timeouts and cancellation. A timeout or abort also aborts the report on the device.
 * @returns The records in the order received.
 * @throws BleError `invalid-argument` for invalid arguments, `refused` if the device reports a failure, `timeout` if a
 * timeout expires, `decode-failed` for a malformed record, or `overflow` for more than 65,536 records.
 */
export function readRecords<M>(
  gatt: Gatt,
  records: { measurement: NotifyingCharacteristic<M>; context?: NotifyingCharacteristic<any>; fromSequence?: number },
  options?: ReadRecordsOptions,
): Promise<M[]>;
export async function readRecords(
  gatt: Gatt,
  records: { measurement: NotifyingCharacteristic<any>; context?: NotifyingCharacteristic<any>; fromSequence?: number },
  options: ReadRecordsOptions = {},
): Promise<unknown[]> {
  const { measurement, context, fromSequence } = records ?? {};
  if (!measurement?.codec || (context !== undefined && !context?.codec))
    throw createInvalidArgumentError(
      'measurement and context must be characteristic definitions, such as standard.glucoseMeasurement',
    );
  const request = encodeReportRequest(fromSequence);
  const { silenceTimeout = 20_000 } = options;
  checkRange('silenceTimeout', silenceTimeout, 0, Infinity);
  const { service, serviceIndex, includedIn } = measurement;
  const serviceLocation = { service, serviceIndex, includedIn };
  const control = defineCharacteristic({ ...serviceLocation, uuid: 0x2a52, properties: ['write', 'indicate'] });

  const job: ReportJob = { control, request, measurement, context, silenceTimeout, state: 'waiting' };
  const measurements: HasSequenceNumber[] = [];
  const contexts: HasSequenceNumber[] = [];
  const getRemainingOptions = shareTimeout(options);
  async function runTask(): Promise<void> {
    const { signal, timeout = Infinity } = getRemainingOptions();
    // An exclusive task is required: a device runs one report at a time, and records do not identify their request.
    const task: Task = (taskGatt, taskSignal) => runReport(taskGatt, taskSignal, job, measurements, contexts);
    await gatt.exclusive(task, { signal, timeout, connect: false }).catch((error: BleError) => {
      // Many meters disconnect immediately after their response. The received records are still complete.
      if (error.code !== 'disconnected' || job.state !== 'complete') throw error;
    });
  }
  await runTask().catch(async (error: BleError) => {
    const wasNotConnected = error.code === 'disconnected' && job.state === 'waiting' && error.phase !== 'queue';
    if (!wasNotConnected) throw error;
    // The task does not connect, because it has no deadline by default and would wait indefinitely for an absent meter.
    // `has` connects with the default timeout.
    await gatt.has(control, { ...options, ...getRemainingOptions() });
    await runTask();
  });

  if (!context) return measurements;
  const contextsBySequenceNumber = new Map(contexts.map((record) => [record.sequenceNumber, record]));
  return measurements.map((record) => ({
    ...record,
    context: contextsBySequenceNumber.get(record.sequenceNumber) ?? null,
  }));
}

// The report procedure of the Record Access Control Point. The client writes a request to the control point, the device
// notifies the records on another characteristic, and the control point then indicates the result.
import { BleError, type Bytes, type Characteristic, type Gatt, type Subscription, codecs } from 'blueproxy';
import { MAX_TIMER_DELAY_MS, createInvalidArgumentError } from '../arguments.ts';

export type NotifyingCharacteristic<T> = Characteristic<T, 'notify' | 'indicate', any>;
export type HasSequenceNumber = { sequenceNumber: number };
type ControlPoint = Characteristic<Bytes, 'write' | 'indicate'>;

const OPCODE = { report: 1, abort: 3, response: 6 };
const OPERATOR = { none: 0, all: 1, atLeast: 3 };
const FILTER_BY_SEQUENCE_NUMBER = 1;
const RESULT = { success: 1, noRecords: 6 };
const RESULT_DESCRIPTIONS: Record<number, string> = {
  2: 'opcode not supported',
  3: 'invalid operator',
  4: 'operator not supported',
  5: 'invalid operand',
  8: 'procedure not completed',
  9: 'operand not supported',
};
/** The number of distinct 16-bit sequence numbers. */
const MAX_RECORD_COUNT = 0x10000;
const ABORT_TIMEOUT_MS = 1000;

export function encodeReportRequest(fromSequence: number | undefined): Uint8Array {
  if (fromSequence === undefined) return Uint8Array.of(OPCODE.report, OPERATOR.all);
  if (fromSequence !== (fromSequence & 0xffff))
    throw createInvalidArgumentError(
      `fromSequence must be an integer from 0 to 65535, received ${String(fromSequence)}`,
    );
  return Uint8Array.of(
    OPCODE.report,
    OPERATOR.atLeast,
    FILTER_BY_SEQUENCE_NUMBER,
    ...codecs.uint16.encode(fromSequence),
  );
}

export interface ReportJob {
  control: ControlPoint;
  request: Uint8Array;
  measurement: NotifyingCharacteristic<HasSequenceNumber>;
  context?: NotifyingCharacteristic<HasSequenceNumber>;
  silenceTimeout: number;
  /** Becomes `'complete'` when the device indicates that it has sent all records. */
  state: 'waiting' | 'started' | 'complete';
}

/** Runs the report procedure inside a task, and appends the records to `measurements` and `contexts`. */
export async function runReport(
  gatt: Gatt,
  signal: AbortSignal,
  job: ReportJob,
  measurements: HasSequenceNumber[],
  contexts: HasSequenceNumber[],
): Promise<void> {
  const { control, request, measurement, context, silenceTimeout } = job;
  job.state = 'started';
  const sources = new Map([[measurement, measurements]]);
  // The context characteristic is optional in the service.
  if (context && (await gatt.has(context))) sources.set(context, contexts);
  const controlProxy = gatt.characteristic(control);
  const subscriptions: Subscription[] = [];
  let idleTimer: ReturnType<typeof setTimeout> | undefined;
  let isReporting = false;
  let settle!: (outcome: number | BleError) => void;
  const outcome = new Promise<number | BleError>((resolve) => {
    settle = resolve;
  });
  /** Ends the report with the device's result code or an error. Values that arrive afterwards are ignored. */
  function finish(result: number | BleError): void {
    isReporting = false;
    settle(result);
  }
  signal.addEventListener('abort', () => finish(new BleError('aborted', 'The call was aborted')));

  function restartIdleTimer(): void {
    clearTimeout(idleTimer);
    const onIdleTimeout = (): void =>
      finish(new BleError('timeout', `The device sent no record for ${silenceTimeout} ms`, { uuid: control.uuid }));
    if (silenceTimeout <= MAX_TIMER_DELAY_MS) idleTimer = setTimeout(onIdleTimeout, silenceTimeout);
  }

  // A decoding error ends the report. If the record were skipped, a caller that resumes from the last sequence number
  // would never receive it.
  const subscribeOptions = { timeout: silenceTimeout, onError: finish };
  try {
    for (const [definition, values] of sources) {
      const onValue = (value: HasSequenceNumber): void => {
        // Some meters send their latest measurement without a request.
        if (!isReporting) return;
        if (values.length < MAX_RECORD_COUNT) values.push(value);
        else finish(new BleError('overflow', `The device sent more than ${MAX_RECORD_COUNT} records`));
        restartIdleTimer();
      };
      subscriptions.push(await gatt.characteristic(definition).subscribe(onValue, subscribeOptions));
    }
    const onResponse = (response: Bytes): void => {
      if (!isReporting || !isResponseTo(OPCODE.report, response)) return;
      if (isSuccess(response[3]!)) job.state = 'complete';
      finish(response[3]!);
    };
    subscriptions.push(await controlProxy.subscribe(onResponse, subscribeOptions));

    isReporting = true;
    await controlProxy.write(request, { signal, timeout: silenceTimeout }).catch((error: BleError) => {
      // If the request may have arrived and was not rejected, the device may be reporting, so abort it below.
      if (!error.maybeSent || error.attCode !== undefined) throw error;
      finish(error);
    });
    restartIdleTimer();
    const result = await outcome;
    if (typeof result !== 'number') {
      await abortReport(gatt, control);
      throw result;
    }
    if (!isSuccess(result)) {
      const reason = RESULT_DESCRIPTIONS[result] ?? `result ${result}`;
      throw new BleError('refused', `The device rejected the request for its records: ${reason}`, {
        uuid: control.uuid,
      });
    }
  } finally {
    isReporting = false;
    clearTimeout(idleTimer);
    await Promise.allSettled(subscriptions.map((subscription) => subscription.unsubscribe()));
  }
}

function isSuccess(result: number): boolean {
  return result === RESULT.success || result === RESULT.noRecords;
}

function isResponseTo(opcode: number, response: Bytes): boolean {
  return response.length >= 4 && response[0] === OPCODE.response && response[2] === opcode;
}

/**
 * Sends the abort request and briefly waits for the response, so that the remaining records of this report are not
 * attributed to the next one.
 */
async function abortReport(gatt: Gatt, control: ControlPoint): Promise<void> {
  const options = {
    match: (response: Bytes) => isResponseTo(OPCODE.abort, response),
    tagged: true,
    timeout: ABORT_TIMEOUT_MS,
  };
  const channel = gatt.channel({ write: control, notify: control });
  await channel.request(Uint8Array.of(OPCODE.abort, OPERATOR.none), options).catch(() => {});
}

import { type Property, framings } from 'blueproxy';
import { CliError, createInputError, toCliError } from '../cli-error.ts';
import { type Format, decodeValue, encodeValue, formatValue, getCodec, joinValueArguments } from '../gatt/formats.ts';
import { connectToTarget, parseSelector, selectReplyCharacteristic } from '../gatt/selector.ts';
import { getCharacteristicName } from '../gatt/table.ts';
import { formatDuration } from '../input/numbers.ts';
import type { Session } from '../session.ts';
import { ByteLineFraming, LINE_FEED } from './byte-line-framing.ts';

export interface RequestOptions {
  as: Format;
  notify?: string;
  lines?: boolean;
  count?: number;
  /** The inactivity timeout after a reply, in milliseconds. */
  silence?: number;
  withoutResponse?: boolean;
}

export const DEFAULT_IDLE_TIMEOUT_MS = 1000;

/** Encodes and validates the value before connecting. Returns undefined for `--as standard`, whose codec is not known yet. */
function encodeBeforeConnect(text: string, { as: format, lines }: RequestOptions): Uint8Array | undefined {
  const bytes = format.codec && encodeValue(format, format.codec, text);
  if (bytes?.length === 0 && !lines) throw createInputError('The value is empty');
  if (lines && bytes?.includes(LINE_FEED))
    throw createInputError('With --lines, the value must not contain a line feed');
  return bytes;
}

function addSendHint(error: unknown): CliError {
  const cliError = toCliError(error);
  const isOutcomeUnknown = cliError.details.maybeSent && cliError.details.attCode === undefined;
  return isOutcomeUnknown ? cliError.withSentence('The device may have received the request') : cliError;
}

export async function runRequest(
  session: Session,
  device: string,
  selectorText: string,
  valueArguments: string[],
  options: RequestOptions,
): Promise<void> {
  const { output, timeoutMs } = session;
  const { as: format, count = Infinity } = options;
  // With --count, inactivity is not the normal end of the replies, so each reply gets the same timeout as the first.
  const idleTimeoutMs = options.silence ?? (count < Infinity ? timeoutMs : DEFAULT_IDLE_TIMEOUT_MS);
  const writeSelector = parseSelector(selectorText);
  const notifySelector = options.notify === undefined ? undefined : parseSelector(options.notify);
  const text = joinValueArguments(format, valueArguments);
  const encodedValue = encodeBeforeConnect(text, options);

  const properties: Property[] = options.withoutResponse ? ['writeWithoutResponse'] : ['write', 'writeWithoutResponse'];
  const target = await connectToTarget(session, device, writeSelector, properties);
  const { peripheral, characteristic } = target;
  const replyCharacteristic = selectReplyCharacteristic(target, notifySelector);
  const requestBytes = encodedValue ?? encodeValue(format, getCodec(format, characteristic), text);
  const replyCodec = getCodec(format, replyCharacteristic);
  const lineFraming = options.lines ? new ByteLineFraming() : undefined;
  const channel = peripheral.channel({
    write: characteristic.definition,
    notify: replyCharacteristic.definition,
    framing: lineFraming ? () => lineFraming : framings.raw,
    // A write with response is preferred, because only that can report an error.
    withResponse: !options.withoutResponse && characteristic.properties.includes('write'),
  });

  const replies = await channel.messages();
  const endReplies = (): void => {
    replies.unsubscribe().catch(() => {});
  };
  let disconnectError: unknown;
  // After a reconnect the device would not continue this request. `setImmediate` lets the queued replies print first.
  peripheral.once('disconnect', (error) => {
    setImmediate(() => {
      disconnectError = error;
      endReplies();
    });
  });
  await channel.send(requestBytes).catch((error: unknown) => {
    throw addSendHint(error);
  });
  output.showStatus(`Waiting for ${getCharacteristicName(replyCharacteristic)}…`);

  const scheduleEnd = (delayMs: number): NodeJS.Timeout | undefined =>
    delayMs < Infinity ? setTimeout(endReplies, delayMs) : undefined;
  const path = {
    id: peripheral.id,
    service: replyCharacteristic.service.uuid,
    characteristic: replyCharacteristic.uuid,
  };
  let timer = scheduleEnd(timeoutMs);
  let replyCount = 0;
  for await (const bytes of replies) {
    clearTimeout(timer);
    timer = scheduleEnd(idleTimeoutMs);
    try {
      const value = decodeValue(format, replyCodec, bytes);
      output.printEvent({ time: new Date(), ...path, hex: bytes, value }, [formatValue(value)]);
    } catch (error) {
      output.printNotice(toCliError(error).message);
    }
    replyCount++;
    if (replyCount >= count) return session.close();
  }

  if (lineFraming?.partialLine.length) {
    const { partialLine } = lineFraming;
    const partialText = format.name === 'text' ? new TextDecoder().decode(partialLine) : formatValue(partialLine);
    output.printNotice(`The last line has no line feed: ${partialText}`);
  }
  if (replyCount > 0 && count === Infinity) {
    if (disconnectError) output.printNotice('The device disconnected');
    return;
  }
  const details = { maybeSent: true };
  if (session.signal.aborted) throw new CliError('aborted', 'Interrupted. The request was sent', details);
  const shortfall = replyCount === 0 ? 'no reply arrived' : `only ${replyCount} of ${count} replies arrived`;
  const message = `The request was sent, but ${shortfall}`;
  if (disconnectError) throw new CliError('disconnected', `${message} before the link was lost`, details);
  const expiredTimeoutMs = replyCount === 0 ? timeoutMs : idleTimeoutMs;
  throw new CliError('timeout', `${message} within ${formatDuration(expiredTimeoutMs)}`, details);
}

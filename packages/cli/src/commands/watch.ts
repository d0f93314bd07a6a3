import { toCliError } from '../cli-error.ts';
import { formatDevice } from '../device.ts';
import { type Format, decodeValue, formatValue, getCodec } from '../gatt/formats.ts';
import { connectToTarget, parseSelector } from '../gatt/selector.ts';
import { getCharacteristicName } from '../gatt/table.ts';
import type { Session } from '../session.ts';
import { formatClockTime } from '../terminal/layout.ts';

export interface WatchOptions {
  as: Format;
  count?: number;
  duration?: number;
}

/** The loop body is synchronous, so the stream buffers only the notifications of one event loop iteration. */
const MAX_BUFFERED_VALUE_COUNT = 65_536;

export async function runWatch(
  session: Session,
  device: string,
  selectorText: string,
  options: WatchOptions,
): Promise<void> {
  const { output } = session;
  const { count = Infinity, duration = Infinity } = options;
  const target = await connectToTarget(session, device, parseSelector(selectorText), ['notify', 'indicate']);
  const { peripheral, characteristic, path } = target;
  const codec = getCodec(options.as, characteristic);
  const proxy = peripheral.characteristic(characteristic.definition);
  const notifications = await proxy.notifications({ bufferSize: MAX_BUFFERED_VALUE_COUNT });
  peripheral.on('disconnect', (error) => {
    if (error) output.printNotice(`Lost ${formatDevice(peripheral)}; reconnecting`);
  });
  peripheral.on('connect', () => output.printNotice(`Reconnected to ${formatDevice(peripheral)}`));
  if (duration < Infinity) setTimeout(() => void session.close(), duration);
  output.showStatus(`Waiting for ${getCharacteristicName(characteristic)}; Ctrl-C stops`);

  let printedCount = 0;
  for await (const bytes of notifications) {
    const time = new Date();
    let value: unknown;
    try {
      value = decodeValue(options.as, codec, bytes);
    } catch (error) {
      output.printNotice(toCliError(error).message);
      continue;
    }
    const timePrefix = output.stdout.isTerminal ? `${output.stdout.colors.dim(formatClockTime(time))}  ` : '';
    if (output.printEvent({ time, ...path, hex: bytes, value }, [timePrefix + formatValue(value)])) printedCount++;
    // Leaving the loop would unsubscribe first, which is slower than only disconnecting.
    if (printedCount >= count) return session.close();
  }
}

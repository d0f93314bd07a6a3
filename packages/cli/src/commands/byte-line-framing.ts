import { type Bytes, type Framing, concatBytes, framings } from 'blueproxy';

export const LINE_FEED = 0x0a;
const CARRIAGE_RETURN = 0x0d;
const MAX_PARTIAL_LINE_BYTES = 200;

/** Frames lines as bytes. `framings.lines` is not used, because it replaces bytes that are not valid UTF-8. */
export class ByteLineFraming implements Framing<Uint8Array, Bytes> {
  /** The last bytes of an unterminated line, such as a shell's prompt. */
  partialLine: Uint8Array = new Uint8Array();
  readonly #delimitedFraming = framings.delimited(Uint8Array.of(LINE_FEED))();

  encode(message: Uint8Array, packetSize: number): Iterable<Uint8Array> {
    return this.#delimitedFraming.encode(message, packetSize);
  }

  decode(packet: Bytes): Bytes[] {
    const bytes = concatBytes(this.partialLine, packet);
    this.partialLine = bytes.slice(bytes.lastIndexOf(LINE_FEED) + 1).slice(-MAX_PARTIAL_LINE_BYTES);
    const lines = [...this.#delimitedFraming.decode(packet)];
    return lines.map((line) => (line.at(-1) === CARRIAGE_RETURN ? line.slice(0, -1) : line));
  }
}

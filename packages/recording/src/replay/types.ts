import type { Bytes, Property, UuidLike } from 'blueproxy';

/** Options of `replay`. */
export interface ReplayOptions {
  /**
   * Definitions for the `unnamed` handles of a capture: `{ 0x16: definition }`. Their `properties` are added to those that
   * the capture shows. Default: placeholder UUIDs.
   */
  handles?: Readonly<Record<number, { service: UuidLike; uuid: UuidLike; properties?: readonly Property[] }>>;
  /**
   * Decides whether a write matches a recorded write from which it differs, for example in a counter, a timestamp or
   * random padding. Default: only identical bytes match.
   * @param written - The bytes that the program wrote.
   * @param recorded - The bytes of a recorded write to the same attribute.
   */
  match?: (written: Bytes, recorded: Bytes) => boolean;
}

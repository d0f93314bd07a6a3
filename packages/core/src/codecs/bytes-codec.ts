import { type Bytes, copyBytes } from '../util/bytes.ts';
import type { Codec } from './types.ts';

/** The default codec of a characteristic: copies the bytes in both directions. */
export const bytesCodec: Codec<Bytes> = { decode: copyBytes, encode: copyBytes };

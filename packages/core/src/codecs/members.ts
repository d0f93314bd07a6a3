// Each member of `codecs` as a named export. The ESM build exposes this module as a namespace, so that a bundler can
// tree-shake the codecs that an application does not use. codecs.ts has their public types and documentation.
import { float, integer, integer64, medfloat } from './number-codecs.ts';

export { bytesCodec as bytes } from './bytes-codec.ts';
export { array, checksummed, flagged, prefixed, struct, union } from './layout-codecs.ts';
export { scaled } from './number-codecs.ts';
export { bits, boolean, enumeration, fixedBytes, fixedUtf8, map, nullable, utf8 } from './value-codecs.ts';

export const uint8 = /* @__PURE__ */ integer(1);
export const int8 = /* @__PURE__ */ integer(1, { isSigned: true });
export const uint16 = /* @__PURE__ */ integer(2);
export const int16 = /* @__PURE__ */ integer(2, { isSigned: true });
export const uint24 = /* @__PURE__ */ integer(3);
export const int24 = /* @__PURE__ */ integer(3, { isSigned: true });
export const uint32 = /* @__PURE__ */ integer(4);
export const int32 = /* @__PURE__ */ integer(4, { isSigned: true });
export const uint64 = /* @__PURE__ */ integer64();
export const int64 = /* @__PURE__ */ integer64({ isSigned: true });
export const uint16BE = /* @__PURE__ */ integer(2, { isBigEndian: true });
export const int16BE = /* @__PURE__ */ integer(2, { isSigned: true, isBigEndian: true });
export const uint24BE = /* @__PURE__ */ integer(3, { isBigEndian: true });
export const uint32BE = /* @__PURE__ */ integer(4, { isBigEndian: true });
export const int32BE = /* @__PURE__ */ integer(4, { isSigned: true, isBigEndian: true });
export const float32 = /* @__PURE__ */ float(4);
export const float32BE = /* @__PURE__ */ float(4, { isBigEndian: true });
export const float64 = /* @__PURE__ */ float(8);
export const medfloat16 = /* @__PURE__ */ medfloat(2, 12);
export const medfloat32 = /* @__PURE__ */ medfloat(4, 24);

import { BleError, type BleErrorCode, invalid, shareInstanceCheck } from '../util/errors.ts';
import { uuid } from './uuid.ts';

/** The maximum length of an attribute value, in bytes. */
export const MAX_VALUE_LENGTH = 512;
/** The part of the MTU that the header of a write command or a notification occupies. */
const ATT_HEADER_BYTES = 3;
/** The ATT MTU of a link that has not negotiated another, in bytes. */
export const DEFAULT_MTU = 23;
/** The UUID of the Client Characteristic Configuration descriptor, which enables notifications and indications. */
export const CONFIGURATION_DESCRIPTOR = /* @__PURE__ */ uuid(0x2902);

/** The ATT error codes that transports send or test for, named as in the Core Specification (Volume 3, Part F). */
export const ATT = {
  invalidHandle: 0x01,
  readNotPermitted: 0x02,
  writeNotPermitted: 0x03,
  insufficientAuthentication: 0x05,
  requestNotSupported: 0x06,
  invalidOffset: 0x07,
  attributeNotFound: 0x0a,
  attributeNotLong: 0x0b,
  encryptionKeySizeTooShort: 0x0c,
  invalidAttributeValueLength: 0x0d,
  unlikelyError: 0x0e,
  insufficientEncryption: 0x0f,
  databaseOutOfSync: 0x12,
  valueNotAllowed: 0x13,
} as const;

/** The names of the codes from 0x01, in order. */
const ERROR_NAMES = [
  'invalid handle',
  'read not permitted',
  'write not permitted',
  'invalid PDU',
  'insufficient authentication',
  'request not supported',
  'invalid offset',
  'insufficient authorization',
  'prepare queue full',
  'attribute not found',
  'attribute not long',
  'encryption key size too short',
  'invalid attribute value length',
  'unlikely error',
  'insufficient encryption',
  'unsupported group type',
  'insufficient resources',
  'database out of sync',
  'value not allowed',
];
/** The names of the common profile and service error codes from 0xfc, in order. */
const PROFILE_ERROR_NAMES = [
  'write request rejected',
  'configuration descriptor improperly configured',
  'procedure already in progress',
  'out of range',
];

function describeAttCode(attCode: number): string {
  const isApplicationError = attCode >= 0x80 && attCode <= 0x9f;
  const standardName = ERROR_NAMES[attCode - 0x01] ?? PROFILE_ERROR_NAMES[attCode - 0xfc];
  const name = standardName ?? (isApplicationError ? 'application error' : 'reserved');
  return `ATT error 0x${attCode.toString(16).padStart(2, '0')}: ${name}`;
}

/** The error that a `GattServer` handler throws to reject a request with an ATT error code. */
export class AttError extends Error {
  /** Always `'AttError'`, unless a subclass overrides it. */
  override name = 'AttError';
  /** The code of the error response, from 0x01 to 0xff. Application errors use 0x80 to 0x9f. */
  readonly attCode: number;

  /** @throws BleError `invalid-argument` if `attCode` is not an integer from 0x01 to 0xff. */
  constructor(attCode: number, options?: { cause?: unknown }) {
    if (!Number.isInteger(attCode) || attCode < 1 || attCode > 0xff) {
      throw invalid(`attCode must be an integer from 0x01 to 0xff, received ${String(attCode)}`);
    }
    super(describeAttCode(attCode), options);
    this.attCode = attCode;
  }
}

shareInstanceCheck(AttError, 'AttError');

/**
 * Returns whether pairing can resolve an ATT error: 0x05, 0x0c or 0x0f. It cannot resolve 0x08 (insufficient
 * authorization), which is a decision of the device's application.
 * @param attCode - The code of an Error Response, or `undefined` if there was none.
 */
export function requiresPairing(attCode: number | undefined): boolean {
  return (
    attCode === ATT.insufficientAuthentication ||
    attCode === ATT.encryptionKeySizeTooShort ||
    attCode === ATT.insufficientEncryption
  );
}

function classifyAttCode(attCode: number): [code: BleErrorCode, summary: string] {
  if (requiresPairing(attCode)) return ['pairing-required', 'The device requires pairing'];
  if (attCode === ATT.readNotPermitted || attCode === ATT.writeNotPermitted) {
    return ['not-permitted', 'The device does not permit this request'];
  }
  return ['refused', 'The device rejected the request'];
}

/**
 * Converts a device's ATT Error Response to a `BleError` that carries `attCode`.
 * @param cause - The platform's error.
 * @returns `not-permitted` for 0x02 and 0x03, `pairing-required` for 0x05, 0x0c and 0x0f, and otherwise `refused`.
 */
export function attRefusal(attCode: number, cause?: unknown): BleError {
  const [code, summary] = classifyAttCode(attCode);
  return new BleError(code, `${summary} (${describeAttCode(attCode)})`, { attCode, cause });
}

/**
 * Validates the length of a value.
 * @throws BleError `too-long` if `bytes` is longer than `maxLength` bytes.
 */
export function checkLength(bytes: Uint8Array, maxLength: number): void {
  if (bytes.length > maxLength) {
    throw new BleError('too-long', `The value is ${bytes.length} bytes long, but the limit is ${maxLength}`);
  }
}

/** Returns the maximum payload of a write without response or a notification: `mtu` − 3 bytes, and at most 512. */
export function packetLimit(mtu: number): number {
  return Math.min(mtu - ATT_HEADER_BYTES, MAX_VALUE_LENGTH);
}

import { canonicalId } from 'blueproxy/transport';

/** Android identifies a device by its Bluetooth address and iOS by a UUID, so the format of an id implies the system. */
export function isAndroidId(id: string): boolean {
  return /^[\da-f]{12}$/.test(canonicalId(id));
}

/** Converts a canonical id to the system's format, because the libraries' native code compares ids as strings. */
export function toNativeId(id: string): string {
  if (isAndroidId(id)) return id.toUpperCase().replace(/..(?!$)/g, '$&:');
  if (!/^[\da-f]{32}$/.test(id)) return id;
  return id.toUpperCase().replace(/^(.{8})(.{4})(.{4})(.{4})/, '$1-$2-$3-$4-');
}

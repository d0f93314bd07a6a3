const ID_PATTERNS = [
  /^(?:0x)?[\da-f]{12}$/,
  /^[\da-f]{2}([:_ -])(?:[\da-f]{2}\1){4}[\da-f]{2}$/,
  /^[\da-f]{4}([.-])[\da-f]{4}\1[\da-f]{4}$/,
  // macOS hides addresses, and assigns each device a UUID.
  /^\{?[\da-f]{8}(-?)(?:[\da-f]{4}\1){3}[\da-f]{12}\}?$/,
];

/** Returns the id in the library's format (lower-case hex digits), or undefined if `text` is not an id. */
export function parseDeviceId(text: string): string | undefined {
  const id = text.trim().toLowerCase();
  return ID_PATTERNS.some((pattern) => pattern.test(id)) ? id.replace(/^0x|[^\da-f]/g, '') : undefined;
}

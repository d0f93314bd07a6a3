const CAPTURE_HINT = 'Start the log first, then connect to the device and use it.';

const formatPacketCount = (count: number): string => `${count} packet${count === 1 ? '' : 's'}`;

/** Statistics of a capture, which explain why some or all of its GATT traffic is missing. */
export class CaptureDiagnostics {
  recordCount = 0;
  attPacketCount = 0;
  /** ATT packets of which the logger stored only the start. */
  truncatedCount = 0;
  /** ATT packets with a fragment that is not in the file. */
  incompleteCount = 0;
  encryptedCount = 0;
  badCrcCount = 0;
  hasAdvertising = false;
  hasClassicTraffic = false;
  hasLeConnection = false;
  /** Whether the capturing side sent a PDU as a GATT server, other than an error response. */
  hasServerTraffic = false;
  isDirectionUnknown = false;
  unsupportedLinkType?: number;
  /** The offset at which the last complete record ends, if that is not the end of the file. */
  corruptionOffset?: number;

  getWarnings(): string[] {
    return [
      this.corruptionOffset !== undefined &&
        `The file is truncated or corrupt in the record at byte ${this.corruptionOffset}, and was read up to that offset. To get the remaining records, stop the logging and copy the file again.`,
      this.truncatedCount > 0 &&
        `The log is truncated: it has only the start of ${formatPacketCount(this.truncatedCount)}, omitted from the recording. On Android, set the Bluetooth HCI snoop log to "Enabled" (full, not filtered), restart Bluetooth and capture again.`,
      this.incompleteCount > 0 &&
        `Fragments are missing from ${formatPacketCount(this.incompleteCount)}, omitted from the recording. If the file was filtered in Wireshark, use the original.`,
      this.encryptedCount > 0 &&
        `The link is encrypted, so ${formatPacketCount(this.encryptedCount)} cannot be read. Give the sniffer the key or let it capture the pairing, or use the phone's HCI log, which is not encrypted.`,
      this.badCrcCount > 0 &&
        `The sniffer received ${formatPacketCount(this.badCrcCount)} with a bad CRC, omitted from the recording. If data is missing, move the sniffer closer.`,
      this.isDirectionUnknown &&
        'The file does not record the direction of packets, so all requests are attributed to the capturing side.',
    ].filter((warning) => warning !== false);
  }

  /** Returns the error message for a capture that yields no device. */
  explainEmptyCapture(): string {
    const sentences = ['The capture has no GATT traffic that can be read.'];
    const isExplainedByWarnings = this.truncatedCount > 0 || this.encryptedCount > 0;
    if (!isExplainedByWarnings) sentences.push(this.#describeContent());
    return [...sentences, ...this.getWarnings()].join(' ');
  }

  #describeContent(): string {
    if (this.hasServerTraffic) return 'The capturing side was only the GATT server. Capture on the client side.';
    if (this.attPacketCount > 0) {
      return `No response has a value or a service. If the file was filtered, use the original. ${CAPTURE_HINT}`;
    }
    if (this.hasClassicTraffic) {
      return 'It has Bluetooth Classic traffic, such as RFCOMM or audio. A device that uses only Classic is not a Bluetooth LE device; for any other device, capture again while it is in use.';
    }
    if (this.hasLeConnection) return `A device connected, but nothing was read, written or notified. ${CAPTURE_HINT}`;
    if (this.hasAdvertising) {
      return `It has only advertising. ${CAPTURE_HINT} A sniffer must be set to follow the device before it connects.`;
    }
    if (this.unsupportedLinkType !== undefined) {
      return `It has link type ${this.unsupportedLinkType}, which is neither Bluetooth HCI nor the LE link layer. Capture on a Bluetooth interface.`;
    }
    const content = this.recordCount === 0 ? 'It has no packets' : 'It has no connection';
    return `${content}. ${CAPTURE_HINT} On Android, restart Bluetooth after enabling the log.`;
  }
}

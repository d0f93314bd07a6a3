/**
 * The application's pairing prompts, as a transport sees them. The members that are present define the local I/O
 * capability, and the transport must not declare a higher one to the device. A passkey has six digits, and is a secret.
 * The transport aborts `signal` when a prompt is obsolete, so that the application can close its dialog.
 */
export interface PairingAgent {
  /** Requests the passkey that the device displays or has built in. If the promise rejects, reject the pairing. */
  passkey?(signal: AbortSignal): Promise<string>;
  /** Requests confirmation that both sides display `passkey`. On any result other than `true`, reject the pairing. */
  confirm?(passkey: string, signal: AbortSignal): Promise<boolean>;
  /** Displays `passkey`, which the user must enter on the device. */
  display?(passkey: string, signal: AbortSignal): void;
}

export { MAX_CAPTURE_SIZE, type ReadCaptureOptions, readCapture } from './capture/read-capture.ts';
export type * from './format/recording.ts';
export { redactSecrets } from './format/secrets.ts';
export { formatRecording, parseRecording } from './format/text.ts';
export { RecordingTransport } from './recorder/recording-transport.ts';
export { replay } from './replay/replay.ts';
export type { ReplayOptions } from './replay/types.ts';

export { type McubootImage, mcubootImage } from './image.ts';
export { smpProfile } from './messages.ts';
export { SmpServer, type SmpServerOptions } from './server/smp-server.ts';
export { type UpdateOptions, type UpdatePhase, updateFirmware } from './update-firmware.ts';

export { BluezTransport, type BluezTransportOptions } from './bluez-transport.ts';

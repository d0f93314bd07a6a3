export { WebBluetoothTransport, type WebBluetoothOptions } from './transport.ts';

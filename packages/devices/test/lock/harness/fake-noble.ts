// Replaces blueproxy/noble (see register-fake-noble.ts), so that tests of the example never use a real adapter.
import { LockServer } from 'blueproxy/devices';
import { MockTransport } from 'blueproxy/mocks';

export class NobleTransport extends MockTransport {
  constructor() {
    super();
    this.add(new LockServer({ password: 'hunter2', link: 'uart', openFor: 100 }), { id: 'front-door' });
  }
}

// Observes one link, to check flow control and the order in which a link is closed.
import assert from 'node:assert/strict';
import { codecs } from 'blueproxy';

const MAX_UNFLUSHED_WRITE_COUNT = 3;

/** Makes a mock link declare flow control, and counts the writes that a real platform could still be buffering. */
export class LinkMonitor {
  /** True once the `onDisconnecting` task has started on this link. */
  hasRunDisconnectTask = false;
  isLost = false;
  #unflushedWriteCount = 0;
  #pendingRequestCount = 0;
  #hasFlowControl = false;
  #isDisconnected = false;
  readonly #run;

  constructor(run, events) {
    this.#run = run;
    this.events = {
      ...events,
      lost: (error) => {
        this.isLost = true;
        events.lost(error);
      },
    };
  }

  get isOpen() {
    return !this.isLost && !this.#isDisconnected;
  }

  /** @param flushDelayMs - How long a flush takes. If `undefined`, the link has no flow control. */
  attachLink(link, flushDelayMs) {
    this.#hasFlowControl = flushDelayMs !== undefined;
    const { services, disconnect } = link;
    link.services = async (uuid) => (await services.call(link, uuid)).map((service) => this.#wrapService(service));
    link.disconnect = () => {
      this.#checkDisconnect();
      this.#isDisconnected = true;
      return disconnect.call(link);
    };
    if (!this.#hasFlowControl) return;
    link.maxUnflushedWrites = MAX_UNFLUSHED_WRITE_COUNT;
    link.flush = async () => {
      this.#run.countOutcome(this.hasRunDisconnectTask ? 'a flush after onDisconnecting' : 'a flush');
      if (this.#pendingRequestCount > 0) this.#run.reportViolation('a flush overlapped a request');
      await this.#trackRequest(this.#run.sleepUntilClose(flushDelayMs), true);
    };
  }

  #wrapService(service) {
    const characteristics = async () => (await service.characteristics()).map((remote) => this.#wrapRemote(remote));
    return { ...service, characteristics };
  }

  #wrapRemote(remote) {
    return {
      ...remote,
      read: (options) => this.#trackRequest(remote.read(options), true),
      write: (bytes, options) => {
        this.#checkWrite(bytes);
        return this.#trackRequest(remote.write(bytes, options), true);
      },
      writeWithoutResponse: (bytes, options) => {
        this.#checkWrite(bytes);
        if (this.#hasFlowControl && this.#unflushedWriteCount >= MAX_UNFLUSHED_WRITE_COUNT) {
          this.#run.reportViolation('maxUnflushedWrites was exceeded');
        }
        const result = this.#trackRequest(remote.writeWithoutResponse(bytes, options), false);
        result.then(
          () => this.#unflushedWriteCount++,
          () => {},
        );
        return result;
      },
    };
  }

  /** Returns `request` itself, so that monitoring does not change the timing. */
  #trackRequest(request, flushesWrites) {
    this.#pendingRequestCount++;
    request.then(
      () => {
        this.#pendingRequestCount--;
        if (flushesWrites) this.#unflushedWriteCount = 0;
      },
      () => this.#pendingRequestCount--,
    );
    return request;
  }

  #checkWrite(bytes) {
    const call = this.#run.calls[this.#run.getCallIndex(codecs.utf8.decode(bytes))];
    if (this.hasRunDisconnectTask && !call?.step.isLogoutCommand) {
      this.#run.reportViolation('a write followed onDisconnecting');
    }
  }

  #checkDisconnect() {
    const mayDiscardWrites = !this.#hasFlowControl || this.isLost || this.#pendingRequestCount > 0;
    if (mayDiscardWrites || this.#unflushedWriteCount === 0) return;
    const run = this.#run;
    run.finalChecks.push(() => assert.ok(run.mayHaveForcedClose(), 'a link was closed without a flush'));
  }
}

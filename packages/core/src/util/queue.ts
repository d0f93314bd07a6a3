/** A FIFO queue. `Array.prototype.shift` moves every remaining element, which makes draining a long array quadratic. */
export class Queue<T> {
  #incoming: T[] = [];
  /** In reverse order: the oldest value is last. */
  #outgoing: T[] = [];

  get length(): number {
    return this.#incoming.length + this.#outgoing.length;
  }

  push(value: T): void {
    this.#incoming.push(value);
  }

  /** Removes and returns the oldest value. The queue must not be empty. */
  shift(): T {
    if (this.#outgoing.length === 0) this.#outgoing = this.#incoming.splice(0).reverse();
    return this.#outgoing.pop()!;
  }

  clear(): void {
    this.#incoming = [];
    this.#outgoing = [];
  }
}

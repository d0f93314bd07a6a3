import { shortUuid } from 'blueproxy/transport';
import { BleError } from 'blueproxy';

/** Whether another element of `siblings` has the UUID of `attribute`. */
export function hasDuplicateUuid(attribute: { uuid: string }, siblings: readonly { uuid: string }[]): boolean {
  return siblings.some((sibling) => sibling !== attribute && sibling.uuid === attribute.uuid);
}

/** Creates a method that always rejects, for an attribute that cannot be addressed because its UUID is not unique. */
export function createDuplicateUuidStub(uuid: string): () => Promise<never> {
  const message = `The device has more than one attribute with UUID ${shortUuid(uuid)} under the same parent, and this platform cannot distinguish them`;
  return () => Promise.reject(new BleError('unsupported', message, { uuid }));
}

// Assertions and helpers for the scripts, because Jest does not run on Hermes.

export const sleep = (delayMs) => new Promise((resolve) => setTimeout(resolve, delayMs));

const toJson = (root) => JSON.stringify(root, (_, value) => (ArrayBuffer.isView(value) ? Array.from(value) : value));

/** Compares two values by their JSON. A typed array equals an array of the same numbers. */
export function assertEqual(actual, expected) {
  if (toJson(actual) !== toJson(expected)) throw new Error(`Expected ${toJson(expected)}, received ${toJson(actual)}`);
}

/** Asserts that `promise` rejects with the given code and message, and returns the error. */
export async function assertRejects(promise, expectedCode, messagePattern = /./) {
  const error = await promise.then(
    () => new Error('the promise resolved'),
    (reason) => reason,
  );
  if (error?.code !== expectedCode || !messagePattern.test(error.message))
    throw new Error(`Expected ${expectedCode} ${messagePattern}, received ${error?.code}: ${error?.message}`);
  return error;
}

export async function waitUntil(condition) {
  for (let elapsedMs = 0; !condition(); elapsedMs += 10) {
    if (elapsedMs > 60_000) throw new Error(`Timed out after 60 s waiting for ${condition}`);
    await sleep(10);
  }
}

/** Wraps each case, so that `runWithFixture` calls it with a new fixture. */
export const wrapCases = (cases, runWithFixture) =>
  Object.fromEntries(Object.entries(cases).map(([name, run]) => [name, () => runWithFixture(run)]));

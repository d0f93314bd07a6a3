type OptionalKey<T> = { [K in keyof T]-?: object extends Pick<T, K> ? K : never }[keyof T];

/**
 * How a wrapper handles each optional member of `T`: `true` delegates it unchanged, and a function replaces it. Every key
 * is required, so adding an optional member to a transport interface is a compile error until the wrapper handles it.
 */
type Delegations<T> = { [K in OptionalKey<T>]: true | Extract<T[K], (...args: never[]) => unknown> };

/**
 * For a wrapper around a `Transport`, a `Link` or one of their parts: defines on `wrapper` only the optional members that
 * `inner` has, because the core treats an absent one as unsupported.
 * @param delegations - For each optional member of `T`, `true` to delegate it unchanged, or a function that replaces it.
 * @returns `wrapper`.
 */
export function delegateOptionalMembers<T extends object>(wrapper: T, inner: T, delegations: Delegations<T>): T {
  for (const [key, replacement] of Object.entries(delegations) as [keyof T, unknown][]) {
    if (!(key in inner)) continue;
    // A getter, because a member can change: a link's MTU does, and a transport may detect its capabilities in `open`.
    const get = (): unknown => {
      const member = inner[key];
      if (typeof member !== 'function') return member;
      return replacement === true ? member.bind(inner) : replacement;
    };
    Object.defineProperty(wrapper, key, { get, enumerable: true, configurable: true });
  }
  return wrapper;
}

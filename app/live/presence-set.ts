/** The scope that a user is in for as long as they are online. Every other scope is a room's key. */
export const ONLINE = "";

/** A user in a scope, as one string. A scope holds no space. */
export type Seat = string;

export function seatOf(scope: string, user: string): Seat {
  return `${scope} ${user}`;
}

/** Who is where, over all nodes: a user is present while any node says so. */
export class PresenceSet {
  /** By scope and user, how many nodes say so. */
  readonly #scopes = new Map<string, Map<string, number>>();
  readonly #onChange: (scope: string, user: string, isPresent: boolean) => void;

  constructor(onChange: (scope: string, user: string, isPresent: boolean) => void) {
    this.#onChange = onChange;
  }

  has(scope: string, user: string): boolean {
    return this.#scopes.get(scope)?.has(user) ?? false;
  }

  count(scope: string): number {
    return this.#scopes.get(scope)?.size ?? 0;
  }

  /** Those who have been there longest come first. */
  users(scope: string, limit: number): string[] {
    return this.#scopes.get(scope)?.keys().take(limit).toArray() ?? [];
  }

  /** One node more, or one fewer, has the seat. */
  adjust(seat: Seat, by: 1 | -1): void {
    const spaceAt = seat.indexOf(" ");
    const scope = seat.slice(0, spaceAt);
    const user = seat.slice(spaceAt + 1);
    const users = this.#scopes.getOrInsertComputed(scope, () => new Map());
    const before = users.get(user) ?? 0;
    const after = before + by;
    if (after > 0) users.set(user, after);
    else if (users.delete(user) && users.size === 0) this.#scopes.delete(scope);
    if (before === 0 || after === 0) this.#onChange(scope, user, after > 0);
  }
}

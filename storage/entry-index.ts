import { type EntryId, sameId } from "./entry.ts";

/** Where an entry is in the WAL. */
export interface Slot {
  readonly id: EntryId;
  readonly parent: EntryId;
  readonly commit: number;
  position: number;
}

/** How far a log can be followed back from its head. */
export type Trace =
  /** All of it is held. `slots` are the ops past the checkpoint, oldest first. */
  | { readonly kind: "whole"; readonly slots: Slot[] }
  | { readonly kind: "hole"; readonly missing: EntryId; readonly slots: Slot[] }
  /** It does not lead to the checkpoint, so it can never be committed. */
  | { readonly kind: "fork" };

/**
 * Every entry that the WAL holds, whichever log it belongs to. A log is just a head: its entries
 * are found by following parents, so a stale entry can never pass for the one that replaced it.
 */
export class EntryIndex {
  readonly #byOp = new Map<number, Slot[]>();

  find(id: EntryId): Slot | undefined {
    return this.#byOp.get(id.op)?.find((slot) => sameId(slot.id, id));
  }

  hasOp(op: number): boolean {
    return this.#byOp.has(op);
  }

  /** Records where an entry is, and gives its slot, which stays the same if the entry moves. */
  put({ id, parent, commit }: Omit<Slot, "position">, position: number): Slot {
    const known = this.find(id);
    if (known) {
      known.position = position;
      return known;
    }
    const slot = { id, parent, commit, position };
    this.#byOp.set(id.op, [...(this.#byOp.get(id.op) ?? []), slot]);
    return slot;
  }

  remove(slot: Slot): void {
    const others = this.#byOp.get(slot.id.op)?.filter((other) => other !== slot) ?? [];
    if (others.length > 0) this.#byOp.set(slot.id.op, others);
    else this.#byOp.delete(slot.id.op);
  }

  slots(): Slot[] {
    return [...this.#byOp.values()].flat();
  }

  trace(head: EntryId, checkpoint: EntryId): Trace {
    const slots: Slot[] = [];
    let id = head;
    while (id.op > checkpoint.op) {
      const slot = this.find(id);
      if (!slot) return { kind: "hole", missing: id, slots: slots.reverse() };
      slots.push(slot);
      id = slot.parent;
    }
    return sameId(id, checkpoint) ? { kind: "whole", slots: slots.reverse() } : { kind: "fork" };
  }
}

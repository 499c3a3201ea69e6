// Adding, changing and removing endpoints, from any node.
import { z } from "zod";
import { concatBytes } from "../../net/bytes.ts";
import { ChatError } from "../../net/errors.ts";
import { type Done, randomId } from "../directory/log.ts";
import type { Records } from "../directory/records.ts";
import type { Host } from "../group/host.ts";
import type { RoomGroup } from "../group/room-group.ts";
import { PAGE_MAX_EVENTS } from "../rooms/queries.ts";
import { listOnce } from "../routing/listing.ts";
import {
  CURSOR,
  ENDPOINT,
  type Endpoint,
  type EndpointSettings,
  endpointKey,
  endpointSettings,
  type GrownRoom,
  grownRoom,
  roomFilter,
} from "./endpoint.ts";
import { secretOf } from "./signature.ts";

export const ENDPOINTS_MAX = 32;
/** Each takes a round trip, and together they outlast the cut-over of a vShard. */
const LISTING_TRIES = 500;

type Stored = Omit<Endpoint, "id">;
type EndpointDone = (outcome: Endpoint | ChatError) => void;

export interface EndpointsOptions {
  readonly records: Records;
  /** Secrets come from its randomness. */
  readonly host: Pick<Host, "nowUs" | "randomU32">;
  groups(): readonly RoomGroup[];
  fresh(done: Done): void;
}

export class Endpoints {
  readonly #options: EndpointsOptions;

  constructor(options: EndpointsOptions) {
    this.#options = options;
  }

  get(id: string): Endpoint | undefined {
    const stored = this.#options.records.get(ENDPOINT, endpointKey(id));
    return stored && { id, ...stored };
  }

  list(): Endpoint[] {
    const entries = this.#options.records.list(ENDPOINT, { scope: "" });
    return entries.map(([[, id], stored]) => ({ id, ...stored }));
  }

  /** The endpoint gets every event that is sent after `done`, and none from before this call. */
  add(given: Omit<EndpointSettings, "secret"> & { secret?: string }, done: EndpointDone): void {
    const { host, records } = this.#options;
    const secret = given.secret ?? secretOf(concatBytes([randomId(host), randomId(host)]));
    const id = `wh_${randomId(host).toHex()}`;
    const createdAtMs = Math.floor(host.nowUs() / 1000);
    // It is stored first, so that no cursor is ever left without an endpoint that can be removed.
    const starting = (): Stored | ChatError =>
      this.list().length < ENDPOINTS_MAX
        ? { ...given, secret, createdAtMs, isActive: false }
        : new ChatError("invalid", `the cluster has ${ENDPOINTS_MAX} webhook endpoints already`);

    records.update(ENDPOINT, endpointKey(id), starting, (error) => {
      if (error) done(error);
      else {
        this.update(id, {}, (outcome) => {
          if (outcome instanceof ChatError) records.remove(ENDPOINT, endpointKey(id), () => {});
          done(outcome);
        });
      }
    });
  }

  /**
   * Keeps the backlog. Rooms that match for the first time start from now, and `rooms: undefined`
   * matches all. An endpoint that was left inactive by a crash becomes active.
   */
  update(id: string, changes: Partial<EndpointSettings>, done: EndpointDone): void {
    const { records } = this.#options;
    this.#options.fresh((error) => {
      const old = error ?? this.get(id) ?? notFound(id);
      if (old instanceof ChatError) return done(old);
      const { data: settings, error: issues } = endpointSettings.safeParse({ ...old, ...changes });
      if (issues) return done(new ChatError("invalid", z.prettifyError(issues)));

      const [matched, matches] = [
        roomFilter(old.isActive ? old.rooms : []),
        roomFilter(settings.rooms),
      ];
      const isSame = old.isActive && Bun.deepEquals(old.rooms, settings.rooms);
      const isNew = (room: GrownRoom): boolean => matches(room) && !matched(room);
      const stored = { ...settings, createdAtMs: old.createdAtMs, isActive: true };
      const store: Done = (error) => {
        if (error) return done(error);
        const change = (current: Stored | undefined): Stored | ChatError =>
          current ? stored : notFound(id);
        records.update(ENDPOINT, endpointKey(id), change, (error) =>
          done(error ?? { id, ...stored }),
        );
      };
      if (isSame) store();
      else this.#skipToHeads(id, isNew, undefined, store);
    });
  }

  /** When it is done, no reachable node starts another request to the endpoint. */
  remove(id: string, done: Done): void {
    const change = (current: Stored | undefined): ChatError | undefined =>
      current ? undefined : notFound(id);
    this.#options.records.update(ENDPOINT, endpointKey(id), change, done);
  }

  /**
   * Sets the cursor of each chosen room to its head, a page at a time. A starting time would be
   * less to store, but clocks differ and imported events carry old times.
   */
  #skipToHeads(
    id: string,
    isChosen: (room: GrownRoom) => boolean,
    afterId: Uint8Array | undefined,
    done: Done,
    triesLeft = LISTING_TRIES,
  ): void {
    listOnce(this.#options.groups(), { afterId, limit: PAGE_MAX_EVENTS }, "fresh", (page) => {
      if (!page && triesLeft > 0)
        return this.#skipToHeads(id, isChosen, afterId, done, triesLeft - 1);
      if (!page)
        return done(new ChatError("unavailable", "some rooms are moving to another group", 1000));
      if (page instanceof ChatError) return done(page);
      const next = (): void => {
        if (page.length < PAGE_MAX_EVENTS) done();
        else this.#skipToHeads(id, isChosen, page.at(-1)?.id, done);
      };
      const rooms = page.flatMap((room) => grownRoom(room) ?? []).filter(isChosen);
      if (rooms.length === 0) next();
      const errors: (ChatError | undefined)[] = [];
      for (const { key, head } of rooms) {
        this.#options.records.merge(CURSOR, [id, key], head, (error) => {
          if (errors.push(error) < rooms.length) return;
          if (errors.some(Boolean)) done(errors.find(Boolean));
          else next();
        });
      }
    });
  }
}

function notFound(id: string): ChatError {
  return new ChatError("not_found", `no webhook endpoint has the id ${JSON.stringify(id)}`);
}

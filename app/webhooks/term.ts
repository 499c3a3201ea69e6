import { ledView } from "../cluster/leadership.ts";
import type { Directory } from "../directory/directory.ts";
import type { RoomFacts } from "../rooms/room-store.ts";
import { Courier, type CourierOptions } from "./courier.ts";
import { type Endpoint, grownRoom } from "./endpoint.ts";

/** One view in which this node is a group's primary, and so runs the group's couriers. */
export class Term {
  /** By endpoint id. */
  readonly couriers = new Map<string, Courier>();

  readonly #options: CourierOptions;
  readonly #directory: Directory;
  readonly #endpoints: () => Endpoint[];
  readonly #view: number | undefined;
  /** The endpoints that the couriers were last given. */
  readonly #applied = new Map<string, Endpoint>();
  #state: "stale" | "refreshing" | "current" | "ended" = "stale";
  #changes = 0;
  #holdingsVersion = 0;

  constructor(options: CourierOptions, directory: Directory, endpoints: () => Endpoint[]) {
    this.#options = options;
    this.#directory = directory;
    this.#endpoints = endpoints;
    this.#view = ledView(options.group);
  }

  get isOver(): boolean {
    return ledView(this.#options.group) !== this.#view;
  }

  /** A removal takes effect at once. Anything else waits for the cursors written before it. */
  onEndpointChange(id: string, isRemoved: boolean): void {
    if (isRemoved) this.#dismiss(id);
    this.#changes++;
    if (this.#state === "current") this.#state = "stale";
  }

  tick(elapsedMs: number): void {
    if (this.#state === "stale") this.#refresh();
    const version = this.#options.group.local?.machine.store.holdings.version ?? 0;
    for (const courier of this.couriers.values()) {
      if (version !== this.#holdingsVersion) courier.onHandover();
      courier.tick(elapsedMs);
    }
    this.#holdingsVersion = version;
  }

  end(): void {
    this.#state = "ended";
    for (const id of this.couriers.keys()) this.#dismiss(id);
  }

  #refresh(): void {
    const changes = this.#changes;
    this.#state = "refreshing";
    this.#directory.fresh((error) => {
      if (this.#state === "ended") return;
      this.#state = error || changes !== this.#changes ? "stale" : "current";
      if (this.#state === "stale") return;
      for (const endpoint of this.#endpoints()) if (endpoint.isActive) this.#employ(endpoint);
    });
  }

  #employ(endpoint: Endpoint): void {
    const { id } = endpoint;
    const courier = this.couriers.get(id);
    if (!courier) this.couriers.set(id, new Courier(endpoint, this.#options));
    else if (!Bun.deepEquals(this.#applied.get(id), endpoint)) courier.reconfigure(endpoint);
    this.#applied.set(id, endpoint);
    this.#options.group.onCommit = (room) => this.#onCommit(room);
  }

  #dismiss(id: string): void {
    this.couriers.get(id)?.stop();
    this.couriers.delete(id);
    this.#applied.delete(id);
    if (this.couriers.size === 0) this.#options.group.onCommit = undefined;
  }

  #onCommit(facts: RoomFacts): void {
    const room = grownRoom(facts);
    if (room) for (const courier of this.couriers.values()) courier.onGrowth(room);
  }
}

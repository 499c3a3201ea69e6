const POLL_MS = 15;

/** Polls until `probe` gives something truthy, and resolves to that. `what` names it on a timeout. */
export async function eventually<Found>(
  what: string,
  probe: () => Found | Promise<Found>,
  timeoutMs = 30_000,
): Promise<Exclude<NonNullable<Found>, false>> {
  const deadlineMs = performance.now() + timeoutMs;
  for (;;) {
    const found = await probe();
    if (found) return found as Exclude<NonNullable<Found>, false>;
    if (performance.now() > deadlineMs) throw new Error(`waited ${timeoutMs} ms for ${what}`);
    await Bun.sleep(POLL_MS);
  }
}

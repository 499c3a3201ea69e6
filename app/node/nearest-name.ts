function editDistance(a: string, b: string): number {
  let above = Array.from({ length: b.length + 1 }, (_, column) => column);
  for (let i = 0; i < a.length; i++) {
    const row = [i + 1];
    for (let j = 0; j < b.length; j++) {
      const replace = (above[j] as number) + (a[i] === b[j] ? 0 : 1);
      row.push(Math.min(replace, (above[j + 1] as number) + 1, (row[j] as number) + 1));
    }
    above = row;
  }
  return above[b.length] as number;
}

/** The known name that `name` is most likely a misspelling of, ignoring case. */
export function nearestName(name: string, known: readonly string[]): string | undefined {
  const typed = name.toLowerCase();
  const distanceTo = (candidate: string): number => {
    const lower = candidate.toLowerCase();
    // A name that was only cut short is nearer than its length suggests.
    return editDistance(typed, lower) / (lower.startsWith(typed) ? 4 : 1);
  };
  return known.toSorted((a, b) => distanceTo(a) - distanceTo(b))[0];
}

export interface PostRequest {
  readonly url: string;
  readonly headers: Record<string, string>;
  /** JSON. */
  readonly body: string;
}

/**
 * Sends a request, and later calls `done`: with nothing for a 2xx, else with what went wrong. It
 * returns a function that abandons the request.
 */
export type Post = (request: PostRequest, done: (failure?: string) => void) => () => void;

/** `Post` over the real network. */
export const fetchPost: Post = ({ url, headers, body }, done) => {
  const controller = new AbortController();
  fetch(url, {
    method: "POST",
    headers: { ...headers, "content-type": "application/json", "user-agent": "TigerChat" },
    body,
    // A redirect would send signed events somewhere that no admin chose.
    redirect: "manual",
    signal: controller.signal,
  }).then(
    (response) => {
      // The body may be endless, and says nothing that counts.
      response.body?.cancel().catch(() => {});
      done(response.ok ? undefined : `the endpoint answered ${response.status}`);
    },
    // The code rather than the message, which may quote a URL with a secret in it.
    (error: { code?: unknown; name?: unknown }) =>
      done(`the request failed: ${error.code ?? error.name}`),
  );
  return () => controller.abort();
};

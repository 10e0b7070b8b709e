import { invalid } from '../checks/readers';

/** One request, in a form that can be sent again unless its body is a stream. */
export interface Outgoing {
  readonly url: URL;
  readonly method: string;
  readonly headers: Headers;
  readonly body: Uint8Array | undefined;
  readonly stream: RequestInit['body'];
}

const BODY_HEADERS = [
  'content-type',
  'content-length',
  'content-encoding',
  'content-language',
  'content-location',
];

const rootOf = (baseUrl: URL): string => baseUrl.pathname.replace(/\/+$/, '');

function isWithin(baseUrl: URL, url: URL): boolean {
  return (
    url.origin === baseUrl.origin &&
    !url.username &&
    !url.password &&
    `${url.pathname}/`.startsWith(`${rootOf(baseUrl)}/`)
  );
}

/** Appends the path to the base URL, and refuses one that would lead anywhere else. */
export function resolvePath(baseUrl: URL, path: string): URL {
  // URL parsers drop tabs and newlines, and read a backslash as a slash.
  const absolute =
    typeof path !== 'string' || /^\s*([a-z][a-z\d+.-]*:|[/\\]{2})/i.test(path.replace(/[\t\r\n]/g, ''));
  const url = absolute
    ? undefined
    : new URL(baseUrl.origin + rootOf(baseUrl) + (path.startsWith('/') ? '' : '/') + path);
  return url && isWithin(baseUrl, url)
    ? url
    : invalid('path', "must be a path under the target's baseUrl, such as '/charges'.");
}

export async function prepare(url: URL, init: RequestInit): Promise<Outgoing> {
  const { method, headers, body } = init;
  const streams = typeof body === 'object' && body !== null && Symbol.asyncIterator in body;
  // `Request` normalises the method, and turns a form into bytes with the matching content type.
  const request = new Request(url, { method, headers, body: streams ? undefined : body });
  const bytes = request.body ? new Uint8Array(await request.arrayBuffer()) : undefined;
  if (!streams) dropLength(request.headers, bytes?.length);
  return {
    url,
    method: request.method,
    headers: request.headers,
    body: bytes,
    stream: streams ? body : undefined,
  };
}

/** `fetch` adds a length of its own, and on Node 20 and 22 an agent from undici then refuses the two. */
function dropLength(headers: Headers, length: number | undefined): void {
  if (length !== undefined && Number(headers.get('content-length') ?? length) !== length)
    invalid('Content-Length', `does not match the body, which has ${length} bytes.`);
  headers.delete('content-length');
}

/** The path and query, as both sent and signed. Versions of `fetch` differ on a bare `?`, which this drops. */
export const pathOf = ({ url }: Outgoing): string => url.pathname + url.search;

export const isRedirect = ({ status }: Response): boolean => [301, 302, 303, 307, 308].includes(status);

/** The request that a redirect asks for, as `fetch` would make it, provided that it stays under the base URL. */
export function redirected(request: Outgoing, response: Response, baseUrl: URL): Outgoing | undefined {
  const { status } = response;
  const location = isRedirect(response) ? response.headers.get('location') : null;
  const url = location !== null && URL.canParse(location, request.url.href) && new URL(location, request.url);
  if (!url || !isWithin(baseUrl, url)) return undefined;

  const becomesGet = status === 303 ? request.method !== 'HEAD' : status <= 302 && request.method === 'POST';
  if (!becomesGet) return request.stream ? undefined : { ...request, url };
  const headers = new Headers(request.headers);
  for (const name of BODY_HEADERS) headers.delete(name);
  return { url, method: 'GET', headers, body: undefined, stream: undefined };
}

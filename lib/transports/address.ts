import ipaddr from 'ipaddr.js';
import { isIPv4 } from 'node:net';

/** All peers with no usable address share a budget. Otherwise sending garbage would be a way to get a new one. */
const UNKNOWN = 'unknown';

/** One key for all spellings of an address, with or without a port. IPv6 counts per /64, which one host can hold. */
export function addressKey(address: string | undefined): string {
  if (address === undefined || address.length > 100) return UNKNOWN;
  if (isIPv4(address)) return address;
  const host = address.trim().replace(/^\[(.*)\](?::\d+)?$|^([\d.]+):\d+$/, '$1$2');
  if (!ipaddr.isValid(host)) return UNKNOWN;
  const parsed = ipaddr.process(host);
  if (parsed instanceof ipaddr.IPv4) return parsed.toString();
  return `${new ipaddr.IPv6([...parsed.parts.slice(0, 4), 0, 0, 0, 0]).toString()}/64`;
}

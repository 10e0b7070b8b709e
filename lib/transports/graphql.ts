import { HttpException } from '@nestjs/common';
import { attachment } from '../attachment';
import type { SecureSocketException } from '../exceptions';
import { type Exchange, isObject } from './exchange';
import { HttpExchange } from './http';

const operationsByRequest = attachment<Set<object>>();

/** Nest's Apollo driver replaces the code of an exception whose body has a `statusCode`, so this has none. */
function toError(exception: SecureSocketException): Error {
  const { statusCode, code, retryAfter } = exception.getResponse() as Record<string, unknown>;
  const error = new HttpException(exception.message, exception.getStatus(), { cause: exception });
  return Object.assign(error, { extensions: { code, statusCode, retryAfter } });
}

/**
 * If an app hands out one context object, Nest leaves the first request on it for good. So a request vouches
 * only for as many operations as its body held.
 */
function belongsTo(request: Record<string, unknown>, operation: object): boolean {
  const operations = operationsByRequest.get(request) ?? new Set();
  operationsByRequest.set(request, operations);
  if (operations.size < (Array.isArray(request.body) ? request.body.length : 1)) operations.add(operation);
  return operations.has(operation);
}

/** The resolvers of one HTTP request share its token. They send no headers, since each has limits of its own. */
export function graphqlExchange([, , context, info]: unknown[]): Exchange {
  const found = isObject(context) ? (context.req ?? context.request) : undefined;
  const request = isObject(found) ? found : {};
  // Each run of an operation gets an object of its own for its variables.
  const operation = [isObject(info) && info.variableValues, info].find(isObject) ?? {};
  const http = new HttpExchange(request);
  return {
    holder: request.headers && belongsTo(request, operation) ? request : operation,
    sharesToken: true,
    token: (headerName) => http.token(headerName),
    address: () => http.address(),
    request: () => http.request(),
    toError,
  };
}

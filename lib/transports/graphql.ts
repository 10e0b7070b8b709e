import { HttpException } from '@nestjs/common';
import type { SecureSocketException } from '../exceptions';
import { type Exchange, isObject } from './exchange';
import { HttpExchange } from './http';
import { UnknownExchange } from './unknown';

/** Nest's Apollo driver replaces the code of an exception whose body has a `statusCode`, so this has none. */
function toError(exception: SecureSocketException): Error {
  const { statusCode, code, retryAfter } = exception.getResponse() as Record<string, unknown>;
  const error = new HttpException(exception.message, exception.getStatus(), { cause: exception });
  return Object.assign(error, { extensions: { code, statusCode, retryAfter } });
}

/** The resolvers of one HTTP request share its token. They send no headers, since each has limits of its own. */
export function graphqlExchange([, , context, info]: unknown[]): Exchange {
  const request = isObject(context) ? (context.req ?? context.request) : undefined;
  const exchange = isObject(request) ? new HttpExchange(request) : new UnknownExchange([info]);
  return Object.assign(exchange, { toError });
}

// The parts of an OpenAPI 3 document that this folder reads or writes.

/** The schemes that a request must satisfy together, with their scopes. */
export type Requirement = Record<string, string[]>;

export interface Response {
  readonly $ref?: string;
  readonly description?: string;
  readonly headers?: Record<string, object>;
  readonly content?: object;
}

export interface Operation {
  readonly operationId?: string;
  /** Any one of these will do. */
  readonly security?: readonly Requirement[];
  readonly responses?: Record<string, Response>;
}

export interface OpenApiDocument {
  readonly paths: Record<string, Record<string, Operation>>;
  readonly security?: readonly Requirement[];
  readonly components?: { readonly securitySchemes?: Record<string, object> };
}

export const METHODS = [
  'get',
  'put',
  'post',
  'delete',
  'options',
  'head',
  'patch',
  'trace',
  'search',
  'query',
];

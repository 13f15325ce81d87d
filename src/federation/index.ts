/** Opens a federation for the library and the commands. */
export {
  type Federation,
  type FederationOptions,
  type GraphqlOptions,
  openCatalog,
  openFederation,
} from './federation.ts'

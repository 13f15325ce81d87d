/** The console's page, as the server sends it. */
export { type ConsoleDocument, loadDocument } from './document.ts'

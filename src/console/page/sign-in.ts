import { ConsoleClient, NotAdmin } from './client.ts'
import { attributed, fill, html } from './dom.ts'
import { errorView, note } from './widgets.ts'

/** A client that the server takes for the admin. It asks for the secret only if the server does. */
export function signIn(): Promise<ConsoleClient> {
  return admitted(new ConsoleClient()).catch((error: unknown) => {
    if (error instanceof NotAdmin) return askForSecret()
    throw error
  })
}

const admitted = (client: ConsoleClient): Promise<ConsoleClient> => client.call('map').then(() => client)

function askForSecret(): Promise<ConsoleClient> {
  const input = attributed(html('input'), { type: 'password', required: '', autocomplete: 'current-password' })
  const outcome = html('div')
  const form = html(
    'form',
    'panel sign-in',
    html('h1', '', 'Entente'),
    html('label', '', 'Admin secret', input),
    note('It is ', html('code', '', 'auth.adminSecret'), ' in the federation file.'),
    outcome,
    html('button', 'primary', 'Sign in'),
  )
  fill(document.body, form)
  input.focus()
  return new Promise((resolve) => {
    form.addEventListener('submit', (event) => {
      event.preventDefault()
      admitted(new ConsoleClient(input.value)).then(resolve, (error: unknown) => fill(outcome, errorView(error)))
    })
  })
}

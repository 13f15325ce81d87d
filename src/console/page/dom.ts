/** Every element is made here. A string becomes a text node, so no text can ever become markup. */
export type Child = Node | string | false | undefined | readonly Child[]
type Attributes = Readonly<Record<string, string | number>>

function nodesOf(child: Child): (Node | string)[] {
  if (!child) return []
  return typeof child === 'string' || child instanceof Node ? [child] : child.flatMap(nodesOf)
}

export function fill<E extends Element>(element: E, ...children: Child[]): E {
  element.replaceChildren()
  for (const node of nodesOf(children)) element.append(node)
  return element
}

export function attributed<E extends Element>(element: E, attributes: Attributes): E {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, String(value))
  return element
}

export function html<Tag extends keyof HTMLElementTagNameMap>(
  tag: Tag,
  className = '',
  ...children: Child[]
): HTMLElementTagNameMap[Tag] {
  const element = document.createElement(tag)
  if (className) element.className = className
  return fill(element, children)
}

export function svg(tag: keyof SVGElementTagNameMap, attributes: Attributes, ...children: Child[]): SVGElement {
  return fill(attributed(document.createElementNS('http://www.w3.org/2000/svg', tag), attributes), children)
}

/** A level line that bends from one point to the other. */
export function curve(fromX: number, fromY: number, toX: number, toY: number): string {
  const middle = (fromX + toX) / 2
  return `M${fromX},${fromY} C${middle},${fromY} ${middle},${toY} ${toX},${toY}`
}

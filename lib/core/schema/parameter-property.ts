import { type AnyNode, type Function as FunctionNode, parseExpressionAt } from 'acorn';
import { ConfigurationException, ErrorCode } from '../exceptions';
import type { Class } from '../../support/values';

/**
 * Finds the property that a constructor parameter is stored in. A parameter decorator is told only a
 * position, so this reads the compiled constructor for `this.name = parameter`. That survives minifiers,
 * which rename parameters but not properties.
 */
export function propertyOfParameter(type: Class, index: number): string {
  const constructor = parseConstructor(type);
  const parameter = constructor?.params[index];
  const binding = parameter?.type === 'AssignmentPattern' ? parameter.left : parameter;
  if (constructor?.body.type === 'BlockStatement' && binding?.type === 'Identifier') {
    const properties = constructor.body.body.flatMap((node) => propertiesAssigned(node, binding.name));
    if (new Set(properties).size === 1) return properties[0];
  }
  throw new ConfigurationException(
    ErrorCode.UnknownParameterProperty,
    `Parameter ${index + 1} of the constructor of ${type.name} is decorated, but is not stored in exactly ` +
      `one property. Mark it "readonly" or "public", or move the decorator to the property.`,
  );
}

function parseConstructor(type: Class): FunctionNode | undefined {
  let node: AnyNode;
  try {
    node = parseExpressionAt(Function.prototype.toString.call(type), 0, {
      ecmaVersion: 'latest',
      allowImportExportEverywhere: true,
      checkPrivateFields: false,
    });
  } catch {
    return undefined;
  }
  if (node.type === 'FunctionExpression') return node;
  if (node.type !== 'ClassExpression') return undefined;
  for (const member of node.body.body) {
    if (member.type === 'MethodDefinition' && member.kind === 'constructor') return member.value;
  }
  return undefined;
}

function propertiesAssigned(node: AnyNode, parameter: string): string[] {
  const isParameter = (value?: AnyNode): boolean => value?.type === 'Identifier' && value.name === parameter;
  switch (node.type) {
    case 'ExpressionStatement':
      return propertiesAssigned(node.expression, parameter);
    case 'SequenceExpression':
      return node.expressions.flatMap((part) => propertiesAssigned(part, parameter));
    case 'AssignmentExpression': {
      const { left, right, operator } = node;
      if (operator !== '=' || !isParameter(right)) return [];
      if (left.type !== 'MemberExpression' || left.object.type !== 'ThisExpression') return [];
      return left.property.type === 'Identifier' && !left.computed
        ? [left.property.name]
        : text(left.property);
    }
    case 'CallExpression': {
      // Compilers that lower class fields emit helper(this, 'name', parameter), or pass a descriptor.
      const [target, name, value] = node.arguments;
      const values =
        value?.type === 'ObjectExpression'
          ? value.properties.map((entry) => (entry.type === 'Property' ? entry.value : undefined))
          : [value];
      return target?.type === 'ThisExpression' && values.some(isParameter) ? text(name) : [];
    }
    default:
      return [];
  }
}

function text(node: AnyNode): string[] {
  return node.type === 'Literal' && typeof node.value === 'string' ? [node.value] : [];
}

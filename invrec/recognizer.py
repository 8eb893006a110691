from invrec.match.template_classifier import TemplateClassifier as Recognizer

"""Tiny models in folders, which stand in for downloaded ones."""

import timm
import transformers as tf
from tokenizers import Tokenizer, models, pre_tokenizers

WORDS = ["<pad>", "<s>", "</s>", "<unk>", "<user>", "<assistant>", *(f"w{i}" for i in range(26))]
TEMPLATE = "{% for m in messages %}<{{ m.role }}> {{ m.content }} </s> {% endfor %}"
TEMPLATE += "{% if add_generation_prompt %}<assistant> {% endif %}"
SIZES = {"vocab_size": len(WORDS), "num_hidden_layers": 1, "num_attention_heads": 2}
SIZES |= {"hidden_size": 32, "intermediate_size": 64}


def sentence(number, length=5):
    return " ".join(f"w{(number * (i + 1) + number // 26) % 26}" for i in range(length))


def _save(model, folder):
    core = Tokenizer(models.WordLevel({word: i for i, word in enumerate(WORDS)}, "<unk>"))
    core.pre_tokenizer = pre_tokenizers.WhitespaceSplit()
    special = dict(zip(("pad_token", "bos_token", "eos_token", "unk_token"), WORDS, strict=False))
    tokenizer = tf.PreTrainedTokenizerFast(tokenizer_object=core, chat_template=TEMPLATE, **special)
    tokenizer.save_pretrained(folder), model.save_pretrained(folder)
    return str(folder)


def chat_model(folder):
    return _save(tf.LlamaForCausalLM(tf.LlamaConfig(**SIZES, pad_token_id=0)), folder)


def encoder(folder):
    steady = {"hidden_dropout_prob": 0, "attention_probs_dropout_prob": 0}
    return _save(tf.BertModel(tf.BertConfig(**SIZES, **steady)), folder)


def resnet(classes):
    block = timm.models.resnet.BasicBlock
    model = timm.models.ResNet(block, (1,) * 4, classes, channels=(8,) * 4, zero_init_last=False)
    model.pretrained_cfg = {"mean": (0.5,) * 3, "std": (0.2,) * 3, "input_size": (3, 32, 32)}
    return model
